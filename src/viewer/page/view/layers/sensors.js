// Each sensor's trajectory, and its frustum or marker at the last pose. At a station, each robot's in its colour.

import { robotColor } from "../../colors.js";
import { clamp, transform } from "../../math.js";
import { lineOf } from "../../map/trajectory.js";
import { Lines } from "../lines.js";

/** @import {Leg} from "../../map/trajectory.js" */
/** @import {Pose, Vec} from "../../math.js" */
/** @import {Scene} from "../../scene.js" */
/** @import {Camera} from "../camera.js" */
/** @import {Pen, Strip} from "../lines.js" */

const PATH = { color: [1, 0.56, 0.16], width: 2.5, hidden: 0.1 };
const OUTLINE = { color: [0.03, 0.1, 0.13], hidden: 0 };
const SENSOR = { color: [0.37, 0.95, 0.85], width: 2, hidden: 0.4 };
const ROBOT_PIXELS = 9;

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
    for (const { legs, last } of scene.trajectory.tracks.values()) {
      const strips = legs.flatMap((leg) => this.#strips.get(leg) ?? []);
      // The outline keeps a path visible on a surface of its own colour.
      const pens = scene.robots
        ? [
            { ...OUTLINE, width: PATH.width + 2 },
            { ...PATH, color: robotColor(last.robot) },
          ]
        : [PATH];
      for (const pen of pens) this.#lines.draw(camera, strips, pen);
    }
    const size = 0.07 * camera.distance * camera.tangents[1] + 0.08;
    // A station's trajectories end with the last finished submap, and its robots have moved on.
    for (const track of scene.robots ? [] : scene.presentTracks) {
      const field = scene.sensors.get(track.last.sensor);
      const shape = field?.vertical ? frustum(field, size) : marker(0.6 * size);
      this.#outline(camera, shape, track.sceneFromSensor(scene.atlas), SENSOR);
    }
    for (const { robot, sceneFromSensor } of scene.placedRobots) {
      const pen = { ...SENSOR, color: robotColor(robot.number), hidden: 0.8 };
      if (robot.connected) this.#outline(camera, marker(0.5 * size), sceneFromSensor, pen);
      this.#outline(
        camera,
        [
          [0, 0, 0],
          [0, 0, 0],
        ],
        sceneFromSensor,
        { ...pen, width: ROBOT_PIXELS },
      );
    }
  }

  /**
   * @param {Camera} camera
   * @param {Vec[]} shape
   * @param {Pose} sceneFromShape
   * @param {Pen} pen
   */
  #outline(camera, shape, sceneFromShape, pen) {
    const strip = this.#lines.strip(shape.map((point) => transform(sceneFromShape, point)));
    for (const each of [{ ...OUTLINE, width: pen.width + 2 }, pen]) this.#lines.draw(camera, [strip], each);
  }

  /** Uploads the legs that grew or may have moved. @param {Scene} scene */
  #upload({ trajectory, atlas }) {
    const legs = new Set([...trajectory.tracks.values()].flatMap((track) => track.legs));
    for (const [leg, { buffer }] of this.#strips) {
      if (!legs.has(leg) && this.#strips.delete(leg)) this.#gl.deleteBuffer(buffer);
    }
    for (const leg of legs) {
      const old = this.#strips.get(leg);
      const poses = [leg, leg.before].map((each) => each && atlas.resolve(each.submap)?.sceneFromSubmap);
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
