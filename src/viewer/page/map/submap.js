// Where a submap lies, and how its keyframe corrections bend it.

import { IDENTITY, transform } from "../math.js";

/** @import {Pose, Vec} from "../math.js" */
/** @import {Group} from "./group.js" */

/** Keeps the weight of a keyframe finite at its own place, in square metres. */
const SOFTENING = 0.01;
/** The numbers of one correction: its anchor, its three axes and its origin. */
const STRIDE = 15;

export class Submap {
  mapFromSubmap = IDENTITY;
  /** As it is drawn: aside, if its frame is. It is a new object after any change, of the corrections too. */
  sceneFromSubmap = IDENTITY;
  /** Submaps with different values lie in unrelated coordinate frames. */
  frame = 0;
  /** @type {Map<string, Group>} */
  groups = new Map();
  triangles = 0;
  #corrections = new Float64Array();

  /**
   * @param {number} ordinal Counts the submaps in the order in which they came.
   * @param {number} robot
   * @param {number} voxel
   */
  constructor(ordinal, robot, voxel) {
    this.ordinal = ordinal;
    this.robot = robot;
    this.voxel = voxel;
  }

  /** Returns whether they differ from the last. @param {{anchor: Vec, correctedFromFused: Pose}[]} corrections */
  setCorrections(corrections) {
    const old = this.#corrections;
    this.#corrections = new Float64Array(STRIDE * corrections.length);
    corrections.forEach(({ anchor, correctedFromFused: { axes, origin } }, at) =>
      this.#corrections.set(anchor.concat(...axes, origin), STRIDE * at),
    );
    return old.length !== this.#corrections.length || old.some((value, at) => value !== this.#corrections[at]);
  }

  /** Where points that were fused in this submap now lie in the scene. @param {Vec[]} points */
  toScene(points) {
    const p = new Float64Array(3 * points.length);
    points.forEach((point, at) => p.set(point, 3 * at));
    const q = this.corrected(p, IDENTITY.origin);
    return points.map((_, at) => transform(this.sceneFromSubmap, [q[3 * at], q[3 * at + 1], q[3 * at + 2]]));
  }

  /**
   * Positions with the corrections applied. With none it is the same array.
   * @template {Float32Array | Float64Array} T
   * @param {T} positions From `origin`.
   * @param {Vec} origin In the submap's frame.
   */
  corrected(positions, origin) {
    const c = this.#corrections;
    if (c.length === 0) return positions;
    const result = /** @type {T} */ (positions.slice());
    for (let i = 0; i < positions.length; i += 3) {
      const x = origin[0] + positions[i];
      const y = origin[1] + positions[i + 1];
      const z = origin[2] + positions[i + 2];
      let sumX = 0,
        sumY = 0,
        sumZ = 0,
        total = 0;
      for (let k = 0; k < c.length; k += STRIDE) {
        const dx = x - c[k],
          dy = y - c[k + 1],
          dz = z - c[k + 2];
        const spread = dx * dx + dy * dy + dz * dz + SOFTENING;
        const weight = 1 / (spread * spread);
        sumX += weight * (c[k + 3] * x + c[k + 6] * y + c[k + 9] * z + c[k + 12]);
        sumY += weight * (c[k + 4] * x + c[k + 7] * y + c[k + 10] * z + c[k + 13]);
        sumZ += weight * (c[k + 5] * x + c[k + 8] * y + c[k + 11] * z + c[k + 14]);
        total += weight;
      }
      result[i] = sumX / total - origin[0];
      result[i + 1] = sumY / total - origin[1];
      result[i + 2] = sumZ / total - origin[2];
    }
    return result;
  }
}
