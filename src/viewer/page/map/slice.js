// Where the distance field is cut, and how the cut is coloured.

import { clamp, mix, rotate, unrotate } from "../math.js";

/** @import {Grid} from "../link/messages.js" */
/** @import {Scene} from "../scene.js" */

/** Along each side. They are at least a voxel apart, and at least so many metres. */
const [SAMPLES, LEAST_SPACING] = [200, 0.08];
const [FREE, OCCUPIED] = [1, 2];
/** From touching a surface to as far as any sample is. */
const RAMP = [
  [240, 130, 40],
  [240, 225, 110],
  [90, 200, 160],
  [60, 130, 230],
];

/** A level square round the robot, at the ceiling cut or else at the robot's height. @param {Scene} scene */
export function sliceOf({ lead, atlas, levelAxes, survey, cut }) {
  if (!survey) return null;
  const centre = lead ? unrotate(levelAxes, lead.sceneFromSensor(atlas).origin) : mix(survey.low, survey.high, 0.5);
  const spacing = Math.max(LEAST_SPACING, (lead && atlas.resolve(lead.last.submap)?.voxel) ?? 0);
  const corners = [-1, 1].map((side) => {
    const [x, y] = centre.map((at) => (Math.round(at / spacing) + (side * SAMPLES) / 2) * spacing);
    return rotate(levelAxes, [x, y, cut < Infinity ? cut : centre[2]]);
  });
  const [min, max] = [Math.min, Math.max].map((pick) => corners[0].map((at, k) => pick(at, corners[1][k])));
  return { min, max, spacing };
}

/** Premultiplied RGBA for each sample. Unknown space is clear. @param {Grid} grid */
export function paint({ distances, occupancy, spacing }) {
  const farthest = distances.reduce((most, distance) => Math.max(most, distance), spacing);
  const pixels = new Uint8Array(4 * distances.length);
  distances.forEach((distance, at) => {
    if (occupancy[at] === OCCUPIED || distance < spacing / 2) pixels.set([225, 45, 60, 255], 4 * at);
    else if (occupancy[at] === FREE) {
      const place = clamp(distance / farthest, 0, 0.999) * (RAMP.length - 1);
      const color = mix(RAMP[Math.floor(place)], RAMP[Math.floor(place) + 1], place % 1);
      pixels.set(
        [...color, 255].map((part) => 0.8 * part),
        4 * at,
      );
    }
  });
  return pixels;
}
