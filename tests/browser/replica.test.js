// The page's decoders and its copy of the map, which need no browser.

import assert from "node:assert/strict";
import { test } from "node:test";
import { frames } from "../../src/viewer/page/link/grpc.js";
import { meshDelta, poseBatch, previews, status } from "../../src/viewer/page/link/messages.js";
import { Fields } from "../../src/viewer/page/link/protobuf.js";
import { Atlas } from "../../src/viewer/page/map/atlas.js";
import { decodePatch } from "../../src/viewer/page/map/patch.js";
import { lineOf, Trajectory } from "../../src/viewer/page/map/trajectory.js";
import { guessUp } from "../../src/viewer/page/map/up.js";
import { Scene } from "../../src/viewer/page/scene.js";
import { encode, framed, id, patchData, shift, submap, tile, vector } from "./support/wire.js";

const GREY = [128, 128, 128];

/** Seeded integers below a bound. */
const random = (seed) => (bound) => (seed = (seed * 48_271) % 0x7fffffff) % bound;

const read = (decoder, type, message) => decoder(new Fields(encode(type, message)));
const rounded = (point) => point.map((at) => Math.round(1e4 * at) / 1e4 + 0);
const quarterTurn = (by) => ({ ...shift(by), rotation: { z: 1, w: 1 } });

function atlasOf(...deltas) {
  const atlas = new Atlas();
  for (const delta of deltas) atlas.apply(read(meshDelta, "MeshDelta", delta));
  atlas.pack(Infinity);
  return atlas;
}

/** Takes pairs of a submap's number and a pose, which was the same in the map and in the submap. */
function trackOf(...pairs) {
  const poses = pairs.map(([number, it]) => ({ submap: id(number), mapFromSensor: it, submapFromSensor: it }));
  const trajectory = new Trajectory();
  trajectory.apply(read(poseBatch, "PoseBatch", { poses }));
  return [...trajectory.tracks.values()][0];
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
  atlas.apply(read(meshDelta, "MeshDelta", { submaps: [submap(0, [0, 0, 0], { corrections })] }));
  atlas.pack(Infinity);
  const [{ packed }] = atlas.groups();
  for (let at = 0; at < 12; at += 3) {
    const [x, y, z] = packed.positions.subarray(at);
    const [stay, rise] = [0, 1].map((anchor) => 1 / ((x - anchor) ** 2 + y ** 2 + 0.01) ** 2);
    assert.ok(Math.abs(z - rise / (stay + rise)) < 1e-6);
  }
});

test("a turned correction moves the mesh and the trajectory alike, and only positions are made anew", () => {
  const atlas = atlasOf({ submaps: [submap(0)], patches: [{ id: id(0), changed: [tile([-1, 0, 0], GREY)] }] });
  const bend = (...corrections) => {
    atlas.apply(read(meshDelta, "MeshDelta", { submaps: [submap(0, [0, 0, 5], { corrections })] }));
    atlas.pack(Infinity);
    return [...atlas.groups()][0].packed;
  };
  const [flat, correction] = [bend(), { anchor: vector([3, 2, 1]), correctedFromFused: quarterTurn([0, 0, 2]) }];
  const bent = bend(correction);
  assert.deepEqual(rounded(bent.origin.map((at, k) => at + bent.positions[k])), [0, -1, 2]);
  assert.deepEqual(lineOf(alongX([0, -1]).legs[0], atlas).map(rounded), [[0, -1, 7]]);
  assert.equal(bent.indices, flat.indices);
  assert.equal(bend(correction), bent);
  assert.deepEqual(bend().positions, flat.positions);
});

test("a trajectory follows its host through a chain of merges, whatever the mesh stream has told by then", () => {
  const first = { from: id(0), into: id(1), intoFromMerged: quarterTurn([0, 2, 0]) };
  const second = { from: id(1), into: id(2), intoFromMerged: shift([10, 0, 0]) };
  const line = (...deltas) =>
    lineOf(alongX([0, 0], [0, 1]).legs[0], atlasOf(...deltas))
      .map(rounded)
      .join(" ");
  const [all, moved] = [{ submaps: [submap(0, [0, 0, 1]), submap(1), submap(2)] }, { submaps: [submap(2, [0, 0, 7])] }];
  assert.equal(line(all, { redirects: [first] }), "0,2,0 0,3,0");
  for (const redirects of [
    [first, second],
    [second, first],
  ]) {
    assert.equal(line(all, { redirects }, moved), "10,2,7 10,3,7");
    assert.equal(line({ redirects }, moved), "10,2,7 10,3,7");
  }
  // It stays where it last lay while its host is unknown, and when its submap is forgotten.
  assert.equal(line({ submaps: [all.submaps[0]], redirects: [first] }), "0,0,1 1,0,1");
  assert.equal(line(all, { redirects: [{ from: id(0) }] }), "0,0,1 1,0,1");
  assert.throws(() => line({ redirects: [first, { from: id(1), into: id(0) }] }), /itself/);
});

test("a station's frames never overlap as they grow, stay put when they can, and come together when joined", () => {
  const [below, scene] = [random(2), new Scene()];
  scene.setStatus(read(status, "Status", { station: {}, backend: { frame: 3 } }));
  const apply = (delta) => (
    scene.atlas.apply(read(meshDelta, "MeshDelta", delta)),
    scene.touch(),
    scene.update(Infinity)
  );
  const frames = [0, 1, 2, 3, 4];
  const corners = frames.map(() => []);
  const boxOf = (frame) => {
    const points = [...scene.atlas.submaps.values()][frame].toScene(corners[frame]);
    return [Math.min, Math.max].map((end) => [0, 1].map((k) => end(...points.map((point) => point[k]))));
  };
  apply({ submaps: frames.map((frame) => submap(frame, [below(9), below(9), below(9)], { frame })) });
  const layouts = new Set();
  for (let round = 0; round < 60; round++) {
    const [frame, [x, y]] = [round % 5, [0, 1].map(() => below(2 + (round >> 2)) - (round >> 3))];
    corners[frame].push([x, y, 0], [x + 1, y + 1, 0]);
    apply({ patches: [{ id: id(frame), changed: [tile([x, y, 0], GREY)] }] });
    layouts.add(scene.layout.offsets);
    const boxes = frames.slice(0, round + 1).map(boxOf);
    for (const [at, a] of boxes.entries()) {
      for (const b of boxes.slice(0, at)) assert.ok([0, 1].some((k) => a[1][k] < b[0][k] || b[1][k] < a[0][k]));
    }
  }
  assert.ok(layouts.size < 20, `${layouts.size} layouts`);
  assert.deepEqual(rounded(scene.atlas.offsetOf(3)), [0, 0, 0]);

  // A robot with no submap is apart too, even where the joined frame's number is the default.
  apply({ submaps: frames.map((frame) => submap(frame)) });
  const sent = [{ robot: 1, frame: 0 }, { robot: 2 }].map((it) => ({ ...it, step: 1, points: Buffer.alloc(9) }));
  scene.previews = read(previews, "Previews", { previews: sent });
  apply({});
  const isInPlace = (frame) => rounded(scene.atlas.offsetOf(frame)).join() === "0,0,0";
  assert.deepEqual(
    scene.previews.map(({ frame }) => isInPlace(frame)),
    [true, false],
  );
  assert.deepEqual(rounded([...scene.atlas.submaps.values()][4].sceneFromSubmap.origin), [0, 0, 0]);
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
