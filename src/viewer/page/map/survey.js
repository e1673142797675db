// The size of the map, judged from a sample of its vertices so that a few stray ones do not count.

import { add, transform, unrotate } from "../math.js";

/** @import {Vec} from "../math.js" */
/** @import {Atlas} from "./atlas.js" */
/** @typedef {{low: Vec, high: Vec, points: Vec[]}} Survey A box and points inside it, in the level frame. */

/** In all, and in each coordinate frame. */
const [SAMPLES, LEAST_SAMPLES] = [2000, 400];
/** The share of the sample that is left out at each end of each axis. */
const STRAYS = 0.003;

/**
 * Points of the surface, in the level axes of their own coordinate frame.
 * @param {Atlas} atlas
 * @param {Vec[]} levelAxes
 * @param {number[]} frames Those that count.
 * @returns {Map<number, Vec[]>} By frame.
 */
export function sample(atlas, levelAxes, frames) {
  const all = [...atlas.groups()];
  return new Map(
    frames.map((frame) => {
      const groups = all.filter(({ submap }) => submap.frame === frame);
      const vertices = groups.reduce((sum, { packed }) => sum + packed.positions.length / 3, 0);
      const stride = 3 * Math.ceil(vertices / Math.max(SAMPLES / frames.length, LEAST_SAMPLES));
      /** @type {Vec[]} */
      const points = [];
      let at = 0;
      for (const { submap, packed } of groups) {
        for (const p = packed.positions; at < p.length; at += stride) {
          const inSubmap = add(packed.origin, [p[at], p[at + 1], p[at + 2]]);
          points.push(unrotate(levelAxes, transform(submap.mapFromSubmap, inSubmap)));
        }
        at -= packed.positions.length;
      }
      return [frame, points];
    }),
  );
}

/**
 * Only the present frame counts, once it has a surface: earlier ones may lie anywhere.
 * @param {Atlas} atlas
 * @param {Vec[]} levelAxes
 * @returns {Survey | null} Null for an empty map.
 */
export function survey(atlas, levelAxes) {
  const of = (/** @type {number[]} */ frames) => surveyOf([...sample(atlas, levelAxes, frames).values()].flat());
  return of([atlas.presentFrame]) ?? of(atlas.frames);
}

/**
 * @param {Vec[]} points
 * @returns {Survey | null}
 */
export function surveyOf(points) {
  if (points.length === 0) return null;
  const sorted = [0, 1, 2].map((axis) => Float64Array.from(points, (point) => point[axis]).sort());
  const strays = Math.floor(STRAYS * points.length);
  const [low, high] = [strays, points.length - 1 - strays].map((rank) => sorted.map((values) => values[rank]));
  return { low, high, points: points.filter((point) => point.every((v, axis) => v >= low[axis] && v <= high[axis])) };
}
