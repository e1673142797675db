// Where each sensor has been. Points are kept in their submaps' frames, so that they move with the mesh.

import { add, compose, IDENTITY, invert, norm, sub, transform } from "../math.js";

/** @import {PoseBatch} from "../link/messages.js" */
/** @import {Pose, Vec} from "../math.js" */
/** @import {Atlas} from "./atlas.js" */
/** @typedef {PoseBatch["poses"][number]} FusedPose */
/**
 * @typedef {object} Leg An unbroken line within one submap.
 * @property {string} submap
 * @property {Pose} mapFromSubmap As the pose stream had it; used until the mesh stream tells of the submap.
 * @property {Vec[]} points
 * @property {Leg} [before] The leg that it continues.
 */

/** In metres: a shorter step adds no point. */
const SHORTEST_STEP = 0.01;
/** A step of more metres than this, and of so many times the step before, is a jump and is not drawn. */
const [JUMP_METRES, JUMP_RATIO] = [2, 5];
/** Bounds what one new pose makes the page upload. */
const LEG_POINTS = 1024;

/**
 * Where points of a submap now lie in the scene, even if it was merged into another. Undefined if it is unknown.
 * @param {Atlas} atlas
 * @param {string} submap
 * @param {Vec[]} points
 */
function toScene(atlas, submap, points) {
  const found = atlas.locate(submap);
  return found?.host.toScene(points.map((point) => transform(found.hostFromOwn, point)));
}

/**
 * A leg as it now lies in the scene, from the end of the leg before it unless that is in another frame.
 * @param {Leg} leg
 * @param {Atlas} atlas
 */
export function lineOf(leg, atlas) {
  /** @type {(leg: Leg, from: number) => Vec[]} */
  const placed = ({ submap, mapFromSubmap, points }, from) =>
    toScene(atlas, submap, points.slice(from)) ?? points.slice(from).map((point) => transform(mapFromSubmap, point));
  const { before } = leg;
  const frames = [before, leg].map((each) => (each && atlas.resolve(each.submap)?.frame) ?? NaN);
  // Where frames are drawn apart, a leg waits until it is known where its own is.
  const shown = frames.map((frame) => atlas.offsetOf(frame));
  if (!shown[1]) return [];
  const unrelated = !shown[0] || (frames[0] !== frames[1] && !frames.includes(NaN));
  return [...(before && !unrelated ? placed(before, -1) : []), ...placed(leg, 0)];
}

export class Track {
  count = 0;
  /** Over all poses, the sums of the sensor's x axis without its signs, of its y axis and of its z axis. */
  axisSums = IDENTITY.axes.map(() => [0, 0, 0]);
  /** @type {Leg[]} */
  legs = [];
  #step = 0;

  /** @param {FusedPose} first */
  constructor(first) {
    this.first = first;
    this.last = first;
  }

  /** @param {FusedPose} pose */
  add(pose) {
    const { axes, origin } = pose.mapFromSensor;
    this.axisSums = [axes[0].map(Math.abs), axes[1], axes[2]].map((axis, at) => add(this.axisSums[at], axis));
    this.count++;
    const [point, { last }] = [pose.submapFromSensor.origin, this];
    // A closure may have moved the map since the last pose, which is no jump.
    const step = norm(
      pose.submap === last.submap ? sub(point, last.submapFromSensor.origin) : sub(origin, last.mapFromSensor.origin),
    );
    const jumped = step > Math.max(JUMP_METRES, JUMP_RATIO * this.#step);
    let leg = this.legs.at(-1);
    if (!leg || jumped || leg.submap !== pose.submap || leg.points.length >= LEG_POINTS) {
      const mapFromSubmap = compose(pose.mapFromSensor, invert(pose.submapFromSensor));
      this.legs.push((leg = { submap: pose.submap, mapFromSubmap, points: [point], before: jumped ? undefined : leg }));
    }
    if (norm(sub(point, leg.points[leg.points.length - 1])) >= SHORTEST_STEP) leg.points.push(point);
    [this.last, this.#step] = [pose, step];
  }

  /**
   * The sensor's last pose, moved as its submap has moved since.
   * @param {Atlas} atlas
   * @returns {Pose}
   */
  sceneFromSensor(atlas) {
    const { submap, submapFromSensor, mapFromSensor } = this.last;
    const cornersOf = (/** @type {Pose} */ pose) => [pose.origin, ...pose.axes.map((axis) => add(pose.origin, axis))];
    const [origin, ...tips] = toScene(atlas, submap, cornersOf(submapFromSensor)) ?? cornersOf(mapFromSensor);
    return { origin, axes: tips.map((tip) => sub(tip, origin)) };
  }
}

export class Trajectory {
  /** By robot and sensor. @type {Map<string, Track>} */
  tracks = new Map();

  /** @param {PoseBatch} batch */
  apply(batch) {
    if (batch.reset) this.tracks.clear();
    for (const pose of batch.poses) {
      const key = `${pose.robot} ${pose.sensor}`;
      const track = this.tracks.get(key) ?? new Track(pose);
      this.tracks.set(key, track);
      track.add(pose);
    }
  }
}
