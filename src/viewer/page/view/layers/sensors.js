// Each sensor's trajectory, and its frustum or marker at the last pose.

import { clamp, transform } from "../../math.js";
import { lineOf } from "../../map/trajectory.js";
import { Lines } from "../lines.js";

/** @import {Leg} from "../../map/trajectory.js" */
/** @import {Scene} from "../../scene.js" */
/** @import {Camera} from "../camera.js" */
/** @import {Strip} from "../lines.js" */

const PATH = { color: [1, 0.56, 0.16], width: 2.5, hidden: 0.1 };
const OUTLINE = { color: [0.03, 0.1, 0.13], width: 4, hidden: 0 };
const SENSOR = { color: [0.37, 0.95, 0.85], width: 2, hidden: 0.4 };

export class SensorLayer {
  /** @type {Map<Leg, Strip & {madeFrom: unknown[]}>} */
  #strips = new Map();
  #gl;
  #lines;

  /** @param {WebGL2RenderingContext} gl */
  constructor(gl) {
    this.#gl = gl;
    this.#lines = new Lines(gl);
  }

  /**
   * @param {Scene} scene
   * @param {Camera} camera
   */
  draw(scene, camera) {
    if (!scene.show.trajectory) return;
    this.#upload(scene);
    this.#lines.draw(camera, [...this.#strips.values()], PATH);
    const size = 0.07 * camera.distance * camera.tangents[1] + 0.08;
    for (const [name, track] of scene.presentTracks) {
      const [field, mapFromSensor] = [scene.sensors.get(name), track.mapFromSensor(scene.atlas)];
      const shape = field?.vertical ? frustum(field, size) : marker(0.6 * size);
      const strip = this.#lines.strip(shape.map((point) => transform(mapFromSensor, point)));
      for (const pen of [OUTLINE, SENSOR]) this.#lines.draw(camera, [strip], pen);
    }
  }

  /** Uploads the legs that grew or may have moved. @param {Scene} scene */
  #upload({ trajectory, atlas }) {
    const legs = new Set([...trajectory.tracks.values()].flatMap((track) => track.legs));
    for (const [leg, { buffer }] of this.#strips) {
      if (!legs.has(leg) && this.#strips.delete(leg)) this.#gl.deleteBuffer(buffer);
    }
    for (const leg of legs) {
      const old = this.#strips.get(leg);
      // Each message about a submap brings a new pose object, so its identity stands for the corrections too.
      const poses = [leg, leg.before].map((each) => each && atlas.resolve(each.submap)?.mapFromSubmap);
      const madeFrom = [leg.points.length, ...poses];
      if (old?.madeFrom.every((part, at) => part === madeFrom[at])) continue;
      const strip = this.#lines.strip(lineOf(leg, atlas), old?.buffer ?? this.#gl.createBuffer());
      this.#strips.set(leg, { ...strip, madeFrom });
    }
  }
}

/**
 * A pyramid in optical axes, as one line.
 * @param {{horizontal: number, vertical: number}} field
 * @param {number} size
 */
function frustum({ horizontal, vertical }, size) {
  const [x, y] = [horizontal, vertical].map((angle) => size * Math.tan(clamp(angle / 2, 0, 1.2)));
  const corner = (/** @type {number} */ at) => [at & 1 ? x : -x, at & 2 ? y : -y, size];
  const [apex, [a, b, c, d]] = [[0, 0, 0], [0, 1, 3, 2].map(corner)];
  return [apex, a, b, apex, c, d, apex, a, d, c, b];
}

/** A ring round the z axis with a pointer along x and a mast along z, as one line. @param {number} radius */
function marker(radius) {
  const angles = Array.from({ length: 25 }, (_, at) => (at * Math.PI) / 12);
  const ring = angles.map((angle) => [radius * Math.cos(angle), radius * Math.sin(angle), 0]);
  return [...ring, [2 * radius, 0, 0], [0, 0, 0], [0, 0, 0.7 * radius]];
}
