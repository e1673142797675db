// Where each sensor has been. Points are kept in their submaps' frames, so that they move with the mesh.

import { add, compose, IDENTITY, invert, norm, sub, transform, untransform } from "../math.js";

/** @import {PoseBatch} from "../link/messages.js" */
/** @import {Pose, Vec} from "../math.js" */
/** @import {Atlas} from "./atlas.js" */
/** @typedef {PoseBatch["poses"][number]} FusedPose */
/**
 * @typedef {object} Leg An unbroken line within one submap.
 * @property {string} submap
 * @property {Pose} mapFromSubmap As the pose stream had it; used until the mesh stream tells of the submap.
 * @property {Vec[]} points
 */

/** In metres: a shorter step adds no point, and a longer one is a jump and is not drawn. */
const [SHORTEST_STEP, LONGEST_STEP] = [0.01, 2];
/** Bounds what one new pose makes the page upload. */
const LEG_POINTS = 1024;

export class Track {
  count = 0;
  /** Over all poses, the sums of the sensor's x axis without its signs, of its y axis and of its z axis. */
  axisSums = IDENTITY.axes.map(() => [0, 0, 0]);
  /** @type {Leg[]} */
  legs = [];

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
    const jumped = norm(sub(origin, this.last.mapFromSensor.origin)) > LONGEST_STEP;
    let leg = this.legs.at(-1);
    if (!leg || jumped || leg.submap !== pose.submap || leg.points.length >= LEG_POINTS) {
      const mapFromSubmap = compose(pose.mapFromSensor, invert(pose.submapFromSensor));
      const start = untransform(mapFromSubmap, jumped ? origin : this.last.mapFromSensor.origin);
      this.legs.push((leg = { submap: pose.submap, mapFromSubmap, points: [start] }));
    }
    const point = pose.submapFromSensor.origin;
    if (norm(sub(point, leg.points[leg.points.length - 1])) >= SHORTEST_STEP) leg.points.push(point);
    this.last = pose;
  }

  /**
   * The sensor's last pose, moved as its submap has moved since.
   * @param {Atlas} atlas
   * @returns {Pose}
   */
  mapFromSensor(atlas) {
    const { submap, submapFromSensor, mapFromSensor } = this.last;
    const [origin, ...tips] = [[0, 0, 0], ...IDENTITY.axes].map(
      (point) => atlas.toMap(submap, transform(submapFromSensor, point)) ?? transform(mapFromSensor, point),
    );
    return { origin, axes: tips.map((tip) => sub(tip, origin)) };
  }
}

export class Trajectory {
  /** By sensor. @type {Map<string, Track>} */
  tracks = new Map();

  /** @param {PoseBatch} batch */
  apply(batch) {
    if (batch.reset) this.tracks.clear();
    for (const pose of batch.poses) {
      const track = this.tracks.get(pose.sensor) ?? new Track(pose);
      this.tracks.set(pose.sensor, track);
      track.add(pose);
    }
  }
}
