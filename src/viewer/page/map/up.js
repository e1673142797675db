// Which way is up. The daemon does not know: it maps in whatever frame the poses come in.

import { dot } from "../math.js";

/** @import {Vec} from "../math.js" */
/** @import {Track} from "./trajectory.js" */

/** For each choice of up, a right-handed level frame: two level axes, then up. @type {Record<string, Vec[]>} */
// prettier-ignore
export const LEVEL_AXES = {
  "+z": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
  "-z": [[0, 1, 0], [1, 0, 0], [0, 0, -1]],
  "+y": [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
  "-y": [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
  "+x": [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
  "-x": [[0, 0, 1], [0, 1, 0], [-1, 0, 0]],
};

/** The head start of +z, which is the convention in robotics. */
const PRIOR = 0.3;

/**
 * Cameras are mostly held upright, with level rows of pixels, and look down more often than up.
 * @param {Track[]} cameras
 */
export function guessUp(cameras) {
  const count = cameras.reduce((sum, track) => sum + track.count, 0) || 1;
  const score = (/** @type {string} */ name) => {
    const up = LEVEL_AXES[name][2];
    const votes = cameras.map(
      ({ axisSums: [right, down, forward] }) => -dot(down, up) - Math.abs(dot(right, up)) - dot(forward, up) / 4,
    );
    return votes.reduce((sum, vote) => sum + vote, 0) / count + (name === "+z" ? PRIOR : 0);
  };
  return Object.keys(LEVEL_AXES).reduce((best, name) => (score(name) > score(best) ? name : best));
}
