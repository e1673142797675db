// The page against a stand-in, with maps of a few tiles whose every point is known.

import assert from "node:assert/strict";
import { after, afterEach, before, beforeEach, test } from "node:test";
import { StandIn } from "./support/stand-in.js";
import { eventually, isLit, launch, Viewer } from "./support/viewer.js";
import { id, shift, submap, tile, vector } from "./support/wire.js";

// prettier-ignore
const [RED, GREEN, BLUE] = [[240, 20, 20], [20, 240, 20], [20, 20, 240]];

let browser, server, viewer;

before(async () => (browser = await launch()));
after(() => browser?.close());

beforeEach(async () => {
  server = new StandIn();
  viewer = await Viewer.open(browser, await server.listen());
});

afterEach(async () => {
  const errors = [...viewer.errors];
  await viewer.page.close();
  server.close();
  assert.deepEqual(errors, []);
});

/** Sends a delta, and waits until the page holds so many tiles. */
async function send(tiles, delta) {
  server.status.map = { triangles: 2 * tiles };
  await server.sendDelta(delta);
  await viewer.holds(2 * tiles);
}

const patches = (number, ...changed) => ({ id: id(number), changed });

function nameOf(color) {
  const [most, least] = [Math.max(...color), Math.min(...color)];
  if (most - least > 100) return ["red", "green", "blue"][color.indexOf(most)];
  return isLit(color) ? "grey" : "nothing";
}

const seenAt = async (...points) => (await viewer.colorsAt(...points)).map(nameOf);

async function clickOn(point) {
  const { x, y } = await viewer.pixelOf(point);
  await viewer.page.mouse.click(x, y);
}

test("only the group that changed is uploaded, and a submap moves or bends with no upload of triangles", async () => {
  await viewer.page.keyboard.press("t");
  await send(2, { submaps: [submap(0)], patches: [patches(0, tile([-1, 0, 0], RED), tile([0, 0, 0], RED))] });
  await viewer.drawn();
  const uploads = await viewer.page.evaluateHandle(() => {
    const [gl, sizes] = [document.getElementById("map").getContext("webgl2"), []];
    const upload = gl.bufferData.bind(gl);
    gl.bufferData = (target, data, usage) => {
      if (target === gl.ELEMENT_ARRAY_BUFFER) sizes.push(data.length / 3);
      upload(target, data, usage);
    };
    return sizes;
  });
  await send(3, { patches: [patches(0, tile([1, 0, 0], GREEN))] });
  assert.deepEqual(await seenAt([-0.5, 0.5, 0], [1.5, 0.5, 0]), ["red", "green"]);
  await server.sendDelta({ submaps: [submap(0, [1, 0, 0])] });
  await eventually(async () => assert.deepEqual(await seenAt([1.5, 0.5, 0], [2.5, 0.5, 0]), ["red", "green"]));
  const corrections = [{ correctedFromFused: shift([-1, 0, 0]) }];
  await server.sendDelta({ submaps: [submap(0, [1, 0, 0], { corrections })] });
  await eventually(async () => assert.deepEqual(await seenAt([-0.5, 0.5, 0], [1.5, 0.5, 0]), ["red", "green"]));
  assert.deepEqual(await uploads.jsonValue(), [4]);
});

test("the ruler is exact, even in UTM coordinates", async () => {
  const far = [650_000, 5_400_000, 300];
  await send(2, { submaps: [submap(0, far)], patches: [patches(0, tile([0, 0, 0], RED), tile([3, 0, 4], GREEN))] });
  const ends = [0, 1].map((end) => [far[0] + 0.5 + 3 * end, far[1] + 0.5, far[2] + 4 * end]);
  assert.deepEqual(await seenAt(...ends), ["red", "green"]);
  await viewer.page.click("#measure");
  await clickOn([far[0] + 2, far[1] + 0.5, far[2] + 2]);
  await viewer.shows("#hint", "There is no surface there.");
  for (const end of ends) await clickOn(end);
  await viewer.shows("#parts", /level/);
  const lengths = (await viewer.text("#reading")).match(/[\d.]+/g).map(Number);
  for (const [at, length] of [5, 3, 4].entries()) assert.ok(Math.abs(lengths[at] - length) < 0.03, `${lengths}`);
});

test("the ceiling cut opens what is below, to the eye and to the ruler", async () => {
  await viewer.page.click("#top");
  await send(2, { submaps: [submap(0)], patches: [patches(0, tile([0, 0, 0], RED), tile([0, 0, 2], BLUE))] });
  assert.deepEqual(await seenAt([0.5, 0.5, 0]), ["blue"]);
  await viewer.page.fill("#cut", "0.5");
  await viewer.shows("#cut-height", "1.00 m");
  assert.deepEqual(await seenAt([0.5, 0.5, 0]), ["red"]);
  await viewer.page.click("#measure");
  await clickOn([0.5, 0.5, 0]);
  assert.ok(Math.abs(await viewer.inspect(({ scene }) => scene.ruler[0][2])) < 1e-6);
});

test("where a coarse surface lies just over a fine one, the fine one is seen and measured", async () => {
  const both = [patches(0, tile([0, 0, 0], GREEN)), patches(1, tile([0, 0, 0], RED, 1))];
  await send(2, { submaps: [submap(0), submap(1, [0, 0, 0.05])], patches: both });
  assert.deepEqual(await seenAt([0.5, 0.5, 0], [1.5, 1.5, 0]), ["green", "red"]);
  await viewer.page.click("#measure");
  await clickOn([0.5, 0.5, 0]);
  assert.ok(Math.abs(await viewer.inspect(({ scene }) => scene.ruler[0][2])) < 1e-6);
});

test("the eye glides to a point that is clicked twice, and comes to rest", async () => {
  await send(2, { submaps: [submap(0)], patches: [patches(0, tile([0, 0, 0], RED), tile([3, 0, 0], GREEN))] });
  const { x, y } = await viewer.pixelOf([3.5, 0.5, 0]);
  await viewer.page.emulateMedia({ reducedMotion: "no-preference" });
  await viewer.page.mouse.dblclick(x, y);
  const [at, canvas] = [await viewer.pixelOf([3.5, 0.5, 0]), await viewer.page.locator("#map").boundingBox()];
  assert.ok(Math.hypot(at.x - canvas.width / 2, at.y - canvas.height / 2) < 2, JSON.stringify(at));
});

test("a cut stream resumes from its cursor, and a damaged patch has the mesh fetched afresh", async () => {
  await send(1, { submaps: [submap(0)], patches: [patches(0, tile([0, 0, 0], RED))], cursor: "first" });
  server.cutMeshStream();
  await send(2, { patches: [patches(0, tile([1, 0, 0], RED))], cursor: "second" });
  await server.sendDelta({ patches: [patches(0, { data: tile([0, 0, 0], RED).data.subarray(0, 12) })] });
  await eventually(() => assert.deepEqual(server.cursors, ["", "first", ""]));
});

test("poses are fetched after the mesh has begun, and again when it begins afresh", async () => {
  const streams = () => server.calls.filter((method) => method.startsWith("Watch"));
  await send(0, { reset: true });
  await eventually(() => assert.deepEqual(streams(), ["WatchMesh", "WatchPoses"]));
  await send(1, { submaps: [submap(0)], patches: [patches(0, tile([0, 0, 0], RED))] });
  await send(0, { reset: true });
  await eventually(() => assert.deepEqual(streams(), ["WatchMesh", "WatchPoses", "WatchPoses"]));
});

test("a stream that stays silent while the map moves on is opened again", async () => {
  await send(1, { submaps: [submap(0)], patches: [patches(0, tile([0, 0, 0], RED))], cursor: "first" });
  server.status.map.triangles++;
  await eventually(() => assert.deepEqual(server.cursors, ["", "first"]));
});

test("earlier coordinate frames are drawn grey, and the panel says so", async () => {
  const white = [255, 255, 180];
  await viewer.page.click("#top");
  await send(1, { submaps: [submap(0)], patches: [patches(0, tile([1, 1, 0], white))] });
  assert.ok(await viewer.page.isHidden("#frames"));
  const present = patches(1, tile([0, 0, 0], GREEN), tile([2, 2, 0], GREEN));
  await send(3, { submaps: [submap(1, [0, 0, 0], { frame: 4 })], patches: [present] });
  await viewer.shows("#frames", /2 unrelated coordinate frames/);
  const [earlier, now] = await viewer.colorsAt([1.5, 1.5, 0], [0.5, 0.5, 0]);
  assert.ok(isLit(earlier) && earlier[0] - earlier[2] < 30, `${earlier}`);
  assert.equal(nameOf(now), "green");
  await send(2, { redirects: [{ from: id(0) }] });
  assert.ok(await viewer.page.isHidden("#frames"));
  assert.deepEqual(await seenAt([1.5, 1.5, 0]), ["nothing"]);
});

test("a LiDAR's drive of 600 m fits the view, and is followed from behind", async () => {
  server.status.sensors = [{ name: "lidar", horizontalFov: 2 * Math.PI }];
  const road = Array.from({ length: 47 }, (_, x) => [-1, 0].map((y) => tile([x, y, 0], BLUE, 3))).flat();
  const poses = Array.from({ length: 200 }, (_, at) => shift([3 * at, 0, 2]));
  await send(road.length, { submaps: [submap(0, [0, 0, 0], { voxel: 0.2 })], patches: [patches(0, ...road)] });
  await server.sendPoses(
    poses.map((it) => ({ sensor: "lidar", submap: id(0), mapFromSensor: it, submapFromSensor: it })),
  );
  await eventually(async () => assert.ok(await viewer.inspect(({ scene }) => scene.isLaser("lidar"))));
  await eventually(async () => assert.equal(await viewer.inspect(({ scene }) => scene.lead?.count), poses.length));
  assert.deepEqual(await seenAt([10, -8, 0], [570, -8, 0]), ["blue", "blue"]);
  await viewer.page.click("#follow");
  const [x, y, z] = await viewer.inspect(({ camera }) => camera.eye.origin);
  assert.ok(x < 587 && x > 560 && Math.abs(y) < 1e-6 && z > 5, `${[x, y, z]}`);
  const picture = await viewer.picture();
  const [isPath, isSensor] = [
    ([r, g, b]) => r > 220 && g > 110 && b < 90,
    ([r, g, b]) => r < 130 && g > 200 && b > 180,
  ];
  assert.ok(picture.share(isPath) > 0 && picture.share(isSensor) > 0);
  await viewer.keep("lidar");
});

test("names and warnings from the daemon stay text", async () => {
  const markup = "<i>x</i> &amp;";
  Object.assign(server.status, {
    healthy: false,
    frames: { dropped: { [markup]: 3 } },
    actors: [{ name: markup, state: "frozen" }],
    warnings: [markup],
    uplink: { name: markup, failure: markup, backlogSubmaps: 2 },
  });
  await send(0, {});
  await viewer.shows("#state", "Unhealthy");
  for (const selector of ["#warnings li", "#actors span", "#drops dt"]) await viewer.shows(selector, markup);
  for (const selector of ["#uplink-name", "#uplink-failure"]) await viewer.shows(selector, markup);
  await viewer.shows("#uplink dl", /down\s*Joined\s*not yet\s*Backlog\s*2 submaps/);
  await viewer.shows("#actors small", "frozen");
});

test("the map returns after a loss of the WebGL context", async () => {
  await send(1, { submaps: [submap(0)], patches: [patches(0, tile([0, 0, 0], RED))] });
  const context = await viewer.page.evaluateHandle(() =>
    document.getElementById("map").getContext("webgl2").getExtension("WEBGL_lose_context"),
  );
  await context.evaluate((it) => it.loseContext());
  await viewer.shows("#banner", /graphics context/);
  await context.evaluate((it) => it.restoreContext());
  await eventually(async () => assert.deepEqual(await seenAt([0.5, 0.5, 0]), ["red"]));
  viewer.errors = viewer.errors.filter((text) => !text.includes("CONTEXT_LOST_WEBGL"));
});

test("the state of tracking is shown, and a lost track comes first", async () => {
  server.status.tracking = { state: "lost" };
  await send(0, {});
  await viewer.shows("#state", "Tracking lost");
  server.status.tracking = { state: "good" };
  await viewer.shows("#tracking", "good");
  await viewer.shows("#state", "No frames");
});

test("a station draws a robot that is not joined apart, with all that is its own, until it joins", async () => {
  const { page } = viewer;
  const markup = "<i>b</i>";
  const second = { name: markup, robot: 2, silentS: 75, backlogSubmaps: 3, submaps: 1, frame: 1 };
  const robots = [{ name: "a", robot: 1, connected: true, joined: true, frame: 0 }, second];
  second.mapFromSensor = shift([0.15, 0.15, 0.05]);
  Object.assign(server.status, { station: { robots }, backend: { closures: 4, droppedClosures: 1, mergedSubmaps: 2 } });
  const points = Buffer.from([...new Uint8Array(Int16Array.of(-10, 30, 0).buffer), 0, 0, 0]);
  server.previews = [{ robot: 2, frame: 1, mapFromPoints: shift([0.9, 0, 0.05]), step: 0.01, points }];
  server.graph = {
    nodes: [0, 0, 1, 1].map((frame, at) => ({ frame, position: vector([0.1 + 0.8 * (at % 2), 0.8, 0.05]) })),
    edges: [
      { first: 0, second: 1, kind: "loop" },
      { first: 2, second: 3, kind: "loop", dropped: true },
    ],
  };
  const own = (robot, frame) => submap(0, [0, 0, 0], { id: id(0, robot), frame });
  const tiles = [RED, BLUE].map((color, at) => ({ id: id(0, at + 1), changed: [tile([0, 0, 0], color)] }));
  await send(2, { submaps: [own(1, 0), own(2, 1)], patches: tiles });
  const path = [0.1, 0.6].map((x) => shift([x, 0.5, 0.05]));
  await server.sendPoses(path.map((it) => ({ submap: id(0, 2), mapFromSensor: it, submapFromSensor: it })));
  await viewer.shows("#apart", /2 parts that are not joined/);
  await viewer.shows("#robots li:last-child", `${markup}silent for 1 min1 submap · backlog 3not joined`);
  await viewer.shows("#labels", `Not joined: ${markup}${markup}`);
  await viewer.shows("#closures", "4, and 1 dropped");
  for (const selector of ["#pause", "#follow", "#fused", "#uplink"]) assert.ok(await page.isHidden(selector), selector);
  assert.ok(!server.calls.includes("GetGraph"));
  await page.keyboard.press("t");
  await page.check("#graph");
  await viewer.shows("#legend", "submap4loop1dropped1");
  await eventually(async () => assert.ok(await viewer.inspect(({ scene }) => scene.previews.length > 0)));

  const offset = await viewer.inspect(({ scene }) => scene.atlas.offsetOf(1));
  const aside = (point) => point.map((at, k) => at + offset[k]);
  const swatch = await page.locator("#robots li:last-child").evaluate((row) => row.style.getPropertyValue("--own"));
  const isOwn = (color) => swatch.match(/\d+/g).every((part, k) => Math.abs(part - color[k]) < 30);
  const [floor, onPath, pose, preview, node] = [
    [0.8, 0.1, 0],
    [0.3, 0.5, 0.05],
    [0.15, 0.15, 0.05],
    [0.8, 0.3, 0.05],
    [0.9, 0.8, 0.05],
  ];
  const seen = await viewer.colorsAt(floor, onPath, ...[floor, node, onPath, pose].map(aside));
  assert.deepEqual(seen.slice(0, 4).map(nameOf), ["red", "red", "blue", "grey"]);
  assert.ok(seen.slice(4).every(isOwn), `${seen} against ${swatch}`);
  await page.keyboard.press("5");
  const [ofFirst, ofSecond, point] = await viewer.colorsAt(floor, aside(floor), aside(preview));
  const strongest = (color) => color.indexOf(Math.max(...color));
  assert.deepEqual([strongest(ofFirst), strongest(ofSecond), isOwn(ofSecond), isOwn(point)], [2, 1, false, true]);
  await page.click("#measure");
  for (const end of [floor, aside(floor)]) await clickOn(end);
  await viewer.shows("#hint", /not joined/);

  await server.sendDelta({ submaps: [{ ...own(2, 0), mapFromSubmap: shift([0, -1, 0]) }] });
  await eventually(async () => assert.ok(await page.isHidden("#apart")));
  assert.ok((await viewer.colorsAt([0.3, -0.5, 0.05])).every(isOwn));
});
