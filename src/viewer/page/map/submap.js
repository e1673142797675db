// Where a submap lies, and how its keyframe corrections bend it.

import { add, IDENTITY, transform } from "../math.js";

/** @import {Pose, Vec} from "../math.js" */
/** @import {Group} from "./group.js" */

/** Keeps the weight of a keyframe finite at its own place, in square metres. */
const SOFTENING = 0.01;

export class Submap {
  mapFromSubmap = IDENTITY;
  voxel = 0;
  /** Submaps with different values lie in unrelated coordinate frames. */
  frame = 0;
  /** @type {{anchor: Vec, correctedFromFused: Pose}[]} */
  corrections = [];
  /** @type {Map<string, Group>} */
  groups = new Map();
  triangles = 0;

  /** @param {number} ordinal Counts the submaps in the order in which they came. */
  constructor(ordinal) {
    this.ordinal = ordinal;
  }

  /** Where a point that was fused in this submap now lies in the map. @param {Vec} point */
  toMap(point) {
    const moved = new Float64Array(3);
    this.correctAll(moved, point);
    return transform(this.mapFromSubmap, add(point, [...moved]));
  }

  /**
   * Applies the corrections in place.
   * @param {Float32Array | Float64Array} positions From `origin`.
   * @param {Vec} origin In the submap's frame.
   */
  correctAll(positions, origin) {
    if (this.corrections.length === 0) return;
    for (let i = 0; i < positions.length; i += 3) {
      const x = origin[0] + positions[i];
      const y = origin[1] + positions[i + 1];
      const z = origin[2] + positions[i + 2];
      let total = 0;
      sum.fill(0);
      for (const { anchor, correctedFromFused } of this.corrections) {
        const { axes, origin: shift } = correctedFromFused;
        const weight = 1 / ((x - anchor[0]) ** 2 + (y - anchor[1]) ** 2 + (z - anchor[2]) ** 2 + SOFTENING) ** 2;
        for (let k = 0; k < 3; k++) sum[k] += weight * (axes[0][k] * x + axes[1][k] * y + axes[2][k] * z + shift[k]);
        total += weight;
      }
      for (let k = 0; k < 3; k++) positions[i + k] = sum[k] / total - origin[k];
    }
  }
}

const sum = new Float64Array(3);
