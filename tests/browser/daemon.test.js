// The page against the real daemon.

import assert from "node:assert/strict";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { startDaemon, voxeld } from "./support/daemon.js";
import { eventually, launch, Viewer } from "./support/viewer.js";

const SERVE = ["serve", "--voxel", "8cm", "--levels", "1"];
const FRAMES = 60;
const TABLET = { viewport: { width: 768, height: 1024 }, hasTouch: true, isMobile: true };

let browser, folder, room, object;

before(async () => {
  folder = await mkdtemp(join(tmpdir(), "voxeld-browser-"));
  [room, object] = [join(folder, "room"), join(folder, "object")];
  await voxeld("simulate", "room", "--out", room, "--frames", `${FRAMES}`, "--width", "96");
  await voxeld("simulate", "object", "--out", object, "--frames", `${FRAMES}`, "--width", "64");
  browser = await launch();
});

after(async () => {
  await browser?.close();
  await rm(folder, { recursive: true });
});

async function serve(t, options) {
  const daemon = await startDaemon(SERVE, options);
  t.after(daemon.kill);
  return daemon;
}

async function open(t, daemon, options) {
  const viewer = await Viewer.open(browser, daemon.url, options);
  t.after(() => viewer.page.close());
  return viewer;
}

/** Replays a recording, and returns the triangles of the whole mesh. Merges of submaps may still change them. */
async function replay(daemon, recording) {
  await voxeld("replay", recording, "--to", daemon.url, "--rate", "0");
  await voxeld("watch", daemon.url, "--once", "--out", join(folder, "watched.ply"));
  const { triangles } = (await daemon.status()).map;
  assert.ok(triangles > 100, `${triangles} triangles`);
  return triangles;
}

const poses = (viewer) => viewer.inspect(({ scene }) => scene.lead?.count ?? 0);

test("after a replay", async (t) => {
  const daemon = await serve(t);
  const viewer = await open(t, daemon);
  const { page } = viewer;
  await viewer.shows("#empty", /empty/);
  assert.equal((await viewer.picture()).share(), 0);
  const triangles = await replay(daemon, room);

  await t.test("the page holds the daemon's triangles and poses, and draws them", async () => {
    await viewer.holds(triangles);
    const packed = ({ scene }) => [...scene.atlas.groups()].reduce((sum, it) => sum + it.packed.indices.length / 3, 0);
    assert.equal(await viewer.inspect(packed), triangles);
    await eventually(async () => assert.equal(await poses(viewer), FRAMES));
    assert.ok((await viewer.picture()).share() > 0.1);
    await viewer.keep("desktop");
  });

  await t.test("the panel shows the daemon's status", async () => {
    const { actors, map } = await daemon.status();
    await viewer.shows("#fused", `${FRAMES}`);
    await viewer.shows("#submaps", `${map.submaps}`);
    const names = actors.map(({ name }) => name);
    assert.deepEqual(await page.locator("#actors span").allTextContents(), names);
  });

  await t.test("the slice shows free space between the walls, and goes again", async () => {
    const before = await viewer.picture();
    await page.getByLabel("Slice of distances").check();
    const free = ({ scene: { slice } }) =>
      slice && slice.occupancy.filter((it) => it === 1).length * slice.spacing ** 2;
    // The room has 30 m² of floor.
    await eventually(async () => assert.ok(Math.abs((await viewer.inspect(free)) - 22) < 8));
    assert.ok((await viewer.picture()).shareUnlike(before) > 0.05);
    await viewer.keep("slice");
    await page.getByLabel("Slice of distances").uncheck();
    assert.ok((await viewer.picture()).shareUnlike(before) < 0.001);
  });

  await t.test("each colouring and each view gives another picture", async () => {
    const seen = [await viewer.picture()];
    for (const button of ["Height", "Normal", "Submap", "Follow", "Top"]) {
      await page.getByRole("button", { name: button }).click();
      const picture = await viewer.picture();
      assert.ok(picture.share() > 0.1, button);
      for (const earlier of seen) assert.ok(picture.shareUnlike(earlier) > 0.05, button);
      seen.push(picture);
    }
  });

  await t.test("the decoded room is 2.6 m from floor to ceiling", async () => {
    const [low, high] = await viewer.inspect(({ scene: { survey } }) => [survey.low[2], survey.high[2]]);
    assert.ok(Math.abs(high - low - 2.6) < 0.1, `${low} to ${high}`);
  });

  await t.test("the download is a whole PLY file", async () => {
    const [download] = await Promise.all([page.waitForEvent("download"), page.click("#download")]);
    const file = await readFile(await download.path());
    const header = file.toString("latin1", 0, file.indexOf("end_header\n") + "end_header\n".length);
    const [vertices, faces] = ["vertex", "face"].map((name) => Number(header.match(`element ${name} (\\d+)`)[1]));
    assert.equal(download.suggestedFilename(), "mesh.ply");
    assert.ok(faces > 1000);
    assert.equal(file.length, header.length + 15 * vertices + 13 * faces);
  });

  await t.test("pause, resume and reset reach the daemon", async () => {
    await page.click("#pause");
    await viewer.shows("#state", "Paused");
    assert.equal((await daemon.status()).paused, true);
    await assert.rejects(voxeld("replay", object, "--to", daemon.url, "--rate", "0"));
    await viewer.shows("#drops", `paused${FRAMES}`);
    await page.click("#pause");
    await viewer.shows("#pause", "Pause");
    await page.click("#reset");
    await page.click("#reset-dialog .cancel");
    assert.equal((await daemon.status()).map.triangles, triangles);
    await page.click("#reset");
    await page.click("#reset-dialog .danger");
    await viewer.holds(0);
    await eventually(async () => assert.equal(await poses(viewer), 0));
    assert.equal((await viewer.picture()).share(), 0);
  });

  await t.test("the console has no error, and no other address was asked", () => {
    assert.deepEqual(viewer.errors, []);
    assert.deepEqual([...new Set(viewer.requests.map((url) => new URL(url).origin))], [daemon.url]);
  });
});

test("a robot and its station each show their link, and the station its map, graph and preview", async (t) => {
  const station = await startDaemon(["station"]);
  t.after(station.kill);
  const robot = await startDaemon([...SERVE, "--correct", "on", "--station", station.url, "--name", "scout"]);
  t.after(robot.kill);
  await voxeld("replay", room, "--to", robot.url, "--rate", "0");
  const viewer = await open(t, station);
  await viewer.page.check("#graph");
  await viewer.shows("#robots", /^scoutconnected[1-9]\d* submaps? · backlog 0joined$/);
  await viewer.shows("#state", "1 of 1 robot connected");
  await viewer.shows("#labels", "scout");
  await viewer.shows("#legend", /^submap[1-9]/);
  await viewer.shows("#triangles", /^[1-9]/);
  await eventually(async () => assert.ok(await viewer.inspect(({ scene }) => scene.previews[0].points.length > 0)));
  await viewer.keep("station");
  const [download] = await Promise.all([viewer.page.waitForEvent("download"), viewer.page.click("#download")]);
  assert.match(await readFile(await download.path(), "latin1"), /element face [1-9]/);
  assert.deepEqual(viewer.errors, []);

  await viewer.page.goto(robot.url);
  await viewer.shows("#uplink dl", /scout\s*connected\s*Joined\s*yes\s*Backlog\s*0 submaps/);
  await station.kill();
  await viewer.shows("#uplink-state", "down");
});

test("the page says when it is stale, and recovers from a stall and from a restart", async (t) => {
  const first = await serve(t);
  const before = await replay(first, room);
  const viewer = await open(t, first);
  await viewer.holds(before);

  first.signal("SIGSTOP");
  await viewer.shows("#banner", /This map is \d+ s old/);
  first.signal("SIGCONT");
  await viewer.shows("#state", /No frames/);

  await first.kill();
  await viewer.shows("#state", "Stale");
  await viewer.holds(before);
  await viewer.keep("stale");

  const second = await serve(t, { port: first.port });
  await replay(second, object);
  await eventually(async () => {
    const after = (await second.status()).map.triangles;
    assert.notEqual(after, before);
    assert.equal(await viewer.text("#triangles"), after.toLocaleString("en"));
  });
  await viewer.shows("#state", /Live|No frames/);
  await eventually(async () => assert.equal(await poses(viewer), FRAMES));
  assert.ok((await viewer.picture()).share() > 0.005);
  // Chromium itself logs each connection that fails.
  const others = viewer.errors.filter((text) => !text.startsWith("Failed to load resource: net::ERR_"));
  assert.deepEqual(others, []);
});

test("it asks for a token, and for a write token to pause", async (t) => {
  const [read, write] = ["read-0123456789abcdef", "write-0123456789abcdef"];
  const daemon = await serve(t, { env: { VOXELD_READ_TOKEN: read, VOXELD_WRITE_TOKEN: write } });
  const viewer = await open(t, daemon);
  const enter = async (reason, token) => {
    await viewer.shows("#token-reason", reason);
    await viewer.page.fill("#token", token);
    await viewer.page.press("#token", "Enter");
  };
  await enter(/needs a token/, "wrong-0123456789abcdef");
  await enter(/refused/, read);
  await viewer.shows("#state", "No frames");
  await viewer.page.click("#pause");
  await enter(/write token/, write);
  await viewer.page.click("#pause");
  await viewer.shows("#state", "Paused");
  await viewer.page.reload();
  await viewer.shows("#state", "Paused");
  assert.ok(!viewer.requests.some((url) => url.includes("0123456789abcdef")));
  assert.deepEqual(viewer.errors, []);
});

test("on a tablet all tools fit a finger, and fingers steer", async (t) => {
  const daemon = await serve(t);
  const triangles = await replay(daemon, room);
  const viewer = await open(t, daemon, TABLET);
  const { page } = viewer;
  await viewer.holds(triangles);
  await eventually(async () => assert.equal(await poses(viewer), FRAMES));
  await viewer.keep("tablet");
  for (const tool of await page.locator("nav button:not([data-only=station]), nav input, .commands button").all()) {
    const { x, y, width, height } = await tool.boundingBox();
    const inside = x >= 0 && y >= 0 && x + width <= TABLET.viewport.width && y + height <= TABLET.viewport.height;
    assert.ok(inside && Math.min(width, height) >= 44, await tool.getAttribute("id"));
  }

  const touch = await page.context().newCDPSession(page);
  const swipe = async (...moments) => {
    for (const [at, xs] of [...moments, []].entries()) {
      const type = at === 0 ? "touchStart" : xs.length > 0 ? "touchMove" : "touchEnd";
      await touch.send("Input.dispatchTouchEvent", { type, touchPoints: xs.map((x, id) => ({ x, y: 250, id })) });
    }
  };
  const stance = () => viewer.inspect(({ camera }) => ({ distance: camera.distance, right: camera.eye.axes[0] }));
  const start = await stance();
  await swipe([300], [450]);
  await eventually(async () => assert.notDeepEqual((await stance()).right, start.right));
  await swipe([300, 400], [250, 450]);
  await eventually(async () => assert.ok(Math.abs((await stance()).distance / start.distance - 0.5) < 0.01));
  assert.deepEqual(viewer.errors, []);
});
