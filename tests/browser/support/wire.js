// Writes what a daemon sends, from the .proto files and with none of the page's code.

import { join } from "node:path";
import protobuf from "protobufjs";

const root = new protobuf.Root();
root.resolvePath = (_, path) => join(import.meta.dirname, "../../../proto", path);
root.loadSync("voxeld/v1/mapping.proto");

export const encode = (type, message) => root.lookupType(type).encode(message).finish();
export const decode = (type, bytes) => root.lookupType(type).decode(bytes);

/** A gRPC-Web frame. */
export function framed(bytes, flags = 0) {
  const header = Buffer.from([flags, 0, 0, 0, 0]);
  header.writeUInt32BE(bytes.length, 1);
  return Buffer.concat([header, bytes]);
}

/** `Patch.data`, as a string of bits first. Each channel takes its k from `nextK`. */
export function patchData({ positions, colors, indices }, nextK = () => 4) {
  const bits = (value, count) => (value + 2 ** count).toString(2).slice(1);
  const channel = (values, k = nextK()) =>
    bits(k, 4) + values.map((n) => `${"0".repeat(n >> k)}1${bits(n % 2 ** k, k)}`).join("");
  const steps = (values) => values.map((v, at) => v - (values[at - 1] ?? 0)).map((d) => (d < 0 ? -2 * d - 1 : 2 * d));
  const columns = [
    ...[0, 1, 2].map((axis) => positions.map((position) => position[axis])),
    ...[([, g]) => g, ([r, g]) => r - g, ([, g, b]) => b - g].map((part) => colors.map(part)),
  ];
  let used = 0;
  const backs = indices.map((index) => (index === used ? (used++, 0) : used - index));
  const head = bits(positions.length, 16) + bits(indices.length / 3, 16);
  const all = head + [...columns.map(steps), backs].map((values) => channel(values)).join("");
  return Buffer.from(all.match(/.{1,8}/g).map((byte) => parseInt(byte.padEnd(8, "0"), 2)));
}

/** A patch of two triangles that covers the bottom of a brick and faces +z. */
export function tile([x, y, z], color, level = 0) {
  // prettier-ignore
  const positions = [[0, 0, 0], [512, 0, 0], [512, 512, 0], [0, 512, 0]];
  const data = patchData({ positions, colors: positions.map(() => color), indices: [0, 1, 2, 0, 2, 3] });
  return { level, x, y, z, data };
}

export const id = (number, robot = 0) => ({ robot, run: 7, number });
export const vector = ([x, y, z]) => ({ x, y, z });
export const shift = (by) => ({ translation: vector(by) });

/** A submap whose bricks have an edge of 1 m, unless `more` says otherwise. */
export const submap = (number, at = [0, 0, 0], more = {}) => ({
  id: id(number),
  mapFromSubmap: shift(at),
  voxel: 0.125,
  ...more,
});
