// Reads `Preview.points`, which proto/voxeld/v1/station.proto specifies.

/** @import {Preview} from "../link/messages.js" */

const POINT_BYTES = 9;

/** Positions in metres, in the frame of the points, and three bytes of colour for each. @param {Preview} preview */
export function decodePreview({ points, step }) {
  const [count, view] = [Math.floor(points.length / POINT_BYTES), new DataView(points.buffer, points.byteOffset)];
  const [positions, colors] = [new Float32Array(3 * count), new Uint8Array(3 * count)];
  for (let at = 0; at < count; at++) {
    for (let k = 0; k < 3; k++) {
      positions[3 * at + k] = step * view.getInt16(POINT_BYTES * at + 2 * k, true);
      colors[3 * at + k] = points[POINT_BYTES * at + 6 + k];
    }
  }
  return { positions, colors };
}
