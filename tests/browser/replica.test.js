// The page's decoders and its copy of the map, which need no browser.

import assert from "node:assert/strict";
import { test } from "node:test";
import { frames } from "../../src/viewer/page/link/grpc.js";
import { meshDelta, poseBatch } from "../../src/viewer/page/link/messages.js";
import { Fields } from "../../src/viewer/page/link/protobuf.js";
import { Atlas } from "../../src/viewer/page/map/atlas.js";
import { decodePatch } from "../../src/viewer/page/map/patch.js";
import { lineOf, Trajectory } from "../../src/viewer/page/map/trajectory.js";
import { guessUp } from "../../src/viewer/page/map/up.js";
import { encode, framed, id, patchData, shift, submap, tile, vector } from "./support/wire.js";

const GREY = [128, 128, 128];

/** Seeded integers below a bound. */
const random = (seed) => (bound) => (seed = (seed * 48_271) % 0x7fffffff) % bound;

function atlasOf(...deltas) {
  const atlas = new Atlas();
  for (const delta of deltas) atlas.apply(meshDelta(new Fields(encode("MeshDelta", delta))));
  atlas.pack(Infinity);
  return atlas;
}

/** Takes pairs of a submap's number and a pose, which was the same in the map and in the submap. */
function trackOf(...pairs) {
  const poses = pairs.map(([number, it]) => ({ submap: id(number), mapFromSensor: it, submapFromSensor: it }));
  const trajectory = new Trajectory();
  trajectory.apply(poseBatch(new Fields(encode("PoseBatch", { poses }))));
  return trajectory.tracks.get("");
}

const alongX = (...pairs) => trackOf(...pairs.map(([number, x]) => [number, shift([x, 0, 0])]));
const linesOf = (track, atlas) => track.legs.map((leg) => lineOf(leg, atlas).map(([x]) => x));

test("random patches decode, with every k, and none decodes when it is cut short", () => {
  const below = random(1);
  for (let round = 0; round < 200; round++) {
    const triples = (length, bound) => Array.from({ length }, () => [below(bound), below(bound), below(bound)]);
    const positions = triples(3 + below(40), 513);
    let used = 0;
    const next = () => (used === 0 || (used < positions.length && below(2)) ? used++ : below(used));
    const patch = { positions, colors: triples(positions.length, 256), indices: Array.from({ length: 90 }, next) };
    const data = patchData(patch, () => below(16));
    for (const [name, values] of Object.entries(decodePatch(data))) assert.deepEqual([...values], patch[name].flat());
    assert.throws(() => decodePatch(data.subarray(0, below(data.length))), /damaged/);
  }
});

test("frames are found wherever the chunks end", async () => {
  const messages = [[1, 2, 3], [], Array(300).fill(9)];
  const body = Buffer.concat(messages.map((message) => framed(Buffer.from(message))));
  for (const size of [1, 2, 7, body.length]) {
    const chunks = Array.from({ length: Math.ceil(body.length / size) }, (_, n) =>
      body.subarray(n * size, (n + 1) * size),
    );
    const found = [];
    for await (const { bytes } of frames(ReadableStream.from(chunks))) found.push([...bytes]);
    assert.deepEqual(found, messages);
  }
});

test("removals of patches that never came are passed over", () => {
  const patches = [
    { id: id(0), changed: [tile([0, 0, 0], GREY)], removed: [{ x: 1 }, { x: -99 }, { level: 1 }] },
    { id: id(5), removed: [{}] },
  ];
  const atlas = atlasOf({ submaps: [submap(0)], patches });
  assert.deepEqual([atlas.triangles, [...atlas.groups()].length], [2, 1]);
});

test("neighbouring patches share their vertices", () => {
  const changed = [tile([1, 0, 0], GREY), tile([0, 0, 0], GREY)];
  const [{ packed }] = atlasOf({ submaps: [submap(0)], patches: [{ id: id(0), changed }] }).groups();
  assert.deepEqual([...packed.normals], Array(6).fill([0, 0, 127, 0]).flat());
});

test("corrections that come later bend the mesh by the formula of mesh.proto", () => {
  const corrections = [0, 1].map((x) => ({ anchor: vector([x, 0, 0]), correctedFromFused: shift([0, 0, x]) }));
  const atlas = atlasOf({ submaps: [submap(0)], patches: [{ id: id(0), changed: [tile([0, 0, 0], GREY)] }] });
  atlas.apply(meshDelta(new Fields(encode("MeshDelta", { submaps: [submap(0, [0, 0, 0], { corrections })] }))));
  atlas.pack(Infinity);
  const [{ packed }] = atlas.groups();
  for (let at = 0; at < 12; at += 3) {
    const [x, y, z] = packed.positions.subarray(at);
    const [stay, rise] = [0, 1].map((anchor) => 1 / ((x - anchor) ** 2 + y ** 2 + 0.01) ** 2);
    assert.ok(Math.abs(z - rise / (stay + rise)) < 1e-6);
  }
});

test("a trajectory moves with the heir of a merged submap, and stays when its submap is forgotten", () => {
  const track = alongX([0, 0], [0, 1]);
  const heir = (x) => ({ id: {}, mapFromSubmap: shift([x, 0, 0]) });
  const after = (redirect) =>
    atlasOf({ submaps: [submap(0), heir(5)], redirects: [redirect] }, { submaps: [heir(15)] });
  assert.deepEqual(linesOf(track, after({ from: id(0), into: {} })), [[10, 11]]);
  assert.deepEqual(linesOf(track, after({ from: id(0) })), [[0, 1]]);
});

test("a trajectory joins submaps of one frame only, and breaks at a jump but not at speed", () => {
  const atlas = atlasOf({ submaps: [submap(0), submap(1, [0.5, 0, 0]), submap(2, [0, 0, 0], { frame: 1 })] });
  const lines = (...pairs) => JSON.stringify(linesOf(alongX(...pairs), atlas));
  assert.equal(lines([0, 0], [1, 1], [2, 2]), "[[0],[0,1.5],[2]]");
  assert.equal(lines([0, 0], [0, 1], [0, 4], [0, 7], [0, 50], [0, 51]), "[[0,1,4,7],[50,51]]");
});

test("up is guessed from how a camera is held", () => {
  const guess = (rotation) => guessUp([trackOf([0, { rotation }])]);
  assert.equal(guess({ w: 1 }), "-y");
  assert.equal(guess({ x: -0.5, y: 0.5, z: -0.5, w: 0.5 }), "+z");
  assert.equal(guess({ x: 1 }), "+y");
  assert.equal(guessUp([]), "+z");
});
