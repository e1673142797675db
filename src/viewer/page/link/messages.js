// The messages of proto/voxeld/v1 as plain objects. The field numbers appear only here.

import { poseOf } from "../math.js";
import { encode } from "./protobuf.js";

/** @import {Fields} from "./protobuf.js" */
/** @typedef {ReturnType<typeof graph>} Graph */
/** @typedef {ReturnType<typeof grid>} Grid */
/** @typedef {ReturnType<typeof meshDelta>} MeshDelta */
/** @typedef {ReturnType<typeof poseBatch>} PoseBatch */
/** @typedef {ReturnType<typeof preview>} Preview */
/** @typedef {ReturnType<typeof robot>} Robot */
/** @typedef {ReturnType<typeof status>} Status */

/** @type {(cursor: Uint8Array) => Uint8Array} */
export const watchMeshRequest = (cursor) => encode({ 1: cursor });
export const poseHistoryRequest = () => encode({ 1: 1 });
/** @type {(frame?: number) => Uint8Array} */
export const exportRequest = (frame) => encode(frame === undefined ? {} : { 3: frame });
/** @type {(point: number[]) => Uint8Array} */
const vectorOf = ([x, y, z]) => encode({ 1: { double: x }, 2: { double: y }, 3: { double: z } });
/** @type {(box: {min: number[], max: number[], spacing: number}) => Uint8Array} */
export const gridRequest = ({ min, max, spacing }) =>
  encode({ 1: encode({ 1: vectorOf(min), 2: vectorOf(max) }), 2: { double: spacing } });

/** @param {Fields} m */
const vector = (m) => [m.double(1), m.double(2), m.double(3)];
/** @param {Fields} m */
const quaternion = (m) => [...vector(m), m.double(4)];
/** @param {Fields} m */
const pose = (m) => poseOf(vector(m.message(1)), quaternion(m.message(2)));
/** @param {Fields} m */
const submapId = (m) => `${m.uint(1)}/${m.fixed64(2)}/${m.uint(3)}`;
/** @param {Fields} m */
const patch = (m) => ({ level: m.uint(1), brick: [m.sint32(2), m.sint32(3), m.sint32(4)], data: m.bytes(5) });

/** @param {Fields} m */
const submap = (m) => ({
  id: submapId(m.message(1)),
  robot: m.message(1).uint(1),
  mapFromSubmap: pose(m.message(2)),
  voxel: m.double(3),
  corrections: m.messages(4).map((k) => ({ anchor: vector(k.message(1)), correctedFromFused: pose(k.message(2)) })),
  frame: m.uint(5),
});

/** @param {Fields} m */
export const meshDelta = (m) => ({
  reset: m.bool(1),
  submaps: m.messages(2).map(submap),
  patches: m.messages(3).map((group) => ({
    id: submapId(group.message(1)),
    changed: group.messages(3).map(patch),
    removed: group.messages(4).map(patch),
  })),
  redirects: m.messages(4).map((r) => ({
    from: submapId(r.message(1)),
    into: r.has(2) ? submapId(r.message(2)) : null,
    intoFromMerged: pose(r.message(3)),
  })),
  cursor: m.bytes(5).slice(),
  caughtUp: m.bool(6),
});

/** @param {Fields} m */
export const poseBatch = (m) => ({
  poses: m.messages(1).map((fused) => ({
    sensor: fused.string(1),
    robot: fused.message(4).uint(1),
    mapFromSensor: pose(fused.message(3)),
    submap: submapId(fused.message(4)),
    submapFromSensor: pose(fused.message(5)),
  })),
  reset: m.bool(2),
});

/** @param {Fields} m */
export const grid = (m) => ({
  origin: vector(m.message(1)),
  spacing: m.double(2),
  size: [m.uint(3), m.uint(4), m.uint(5)],
  distances: new Float32Array(m.bytes(6).slice().buffer),
  // Each value of the enum is one byte.
  occupancy: m.bytes(7),
});

/** @param {Fields} m */
export const graph = (m) => ({
  nodes: m.messages(1).map((node) => ({ position: vector(node.message(2)), frame: node.uint(3) })),
  edges: m
    .messages(2)
    .map((edge) => ({ ends: [edge.uint(1), edge.uint(2)], kind: edge.string(3), dropped: edge.bool(4) })),
});

/** @param {Fields} m */
const preview = (m) => ({
  robot: m.uint(1),
  mapFromPoints: pose(m.message(2)),
  step: m.double(3),
  points: m.bytes(4),
  // Until it has a submap, a robot is in a frame of its own. No other frame's number is negative.
  frame: m.has(5) ? m.uint(5) : -m.uint(1),
});

/** @param {Fields} m */
export const previews = (m) => m.messages(1).map(preview);

/** @param {Fields} m */
export const fileChunk = (m) => m.bytes(1);

/** @param {Fields} m */
const backend = (m) => ({
  frame: m.uint(2),
  closures: m.uint(3),
  droppedClosures: m.uint(4),
  merged: m.uint(5),
  waiting: m.uint(6),
  solveTime: m.double(7),
});

/** @param {Fields} m */
const uplink = (m) => ({
  name: m.string(1),
  connected: m.bool(2),
  failure: m.string(3),
  joined: m.bool(4),
  backlog: m.uint(6),
  refused: m.uint(7),
  sent: m.uint(8),
});

/** @param {Fields} m */
const robot = (m) => ({
  name: m.string(1),
  number: m.uint(2),
  connected: m.bool(3),
  silence: m.has(4) ? m.double(4) : null,
  backlog: m.uint(5),
  submaps: m.uint(6),
  refused: m.uint(7),
  joined: m.bool(9),
  frame: m.has(10) ? m.uint(10) : -m.uint(2),
  mapFromSensor: m.has(11) ? pose(m.message(11)) : null,
});

/** @param {Fields} m */
export function status(m) {
  const [frames, map] = [m.message(4), m.message(6)];
  return {
    version: m.string(1),
    uptime: m.double(2),
    healthy: m.bool(3),
    received: frames.uint(1),
    integrated: frames.uint(2),
    dropped: frames.messages(3).map((entry) => ({ reason: entry.string(1), count: entry.uint(2) })),
    actors: m.messages(5).map((actor) => ({
      name: actor.string(1),
      state: actor.string(2),
      restarts: actor.uint(3),
      queued: actor.uint(4),
      busy: actor.double(5),
    })),
    submaps: map.uint(1),
    bricks: map.uint(2),
    triangles: map.uint(4),
    warnings: m.strings(7),
    subscribers: m.uint(8),
    paused: m.bool(9),
    tracking: m.message(12).string(1),
    backend: m.has(13) ? backend(m.message(13)) : null,
    uplink: m.has(14) ? uplink(m.message(14)) : null,
    // Null except at a station.
    robots: m.has(15) ? m.message(15).messages(1).map(robot) : null,
    sensors: new Map(m.messages(10).map((s) => [s.string(1), { horizontal: s.double(2), vertical: s.double(3) }])),
  };
}
