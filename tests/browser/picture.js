// Takes docs/viewer.jpg: the page as it stands shortly before the flight of `voxeld demo` ends.

import assert from "node:assert/strict";
import { join } from "node:path";
import { startDaemon } from "./support/daemon.js";
import { eventually, launch, Viewer } from "./support/viewer.js";

const FRAMES_BEFORE_END = 60;
const FLIGHT_MS = 120_000;

const browser = await launch();
const daemon = await startDaemon(["demo"]);
try {
  const viewer = await Viewer.open(browser, daemon.url, {
    viewport: { width: 1280, height: 760 },
    deviceScaleFactor: 1.5,
  });
  // Drawing in software would take the CPU from the daemon, so it waits until the end.
  const held = await viewer.page.evaluateHandle(() => {
    const held = { frames: [], request: requestAnimationFrame.bind(window) };
    window.requestAnimationFrame = (frame) => held.frames.push(frame);
    return held;
  });
  const frames = await eventually(() => Number(daemon.log().match(/of (\d+) frames/)[1]));
  const fused = async () => Number((await viewer.text("#fused")).replaceAll(",", ""));
  await eventually(async () => assert.ok((await fused()) >= frames - FRAMES_BEFORE_END), FLIGHT_MS);
  daemon.signal("SIGSTOP");
  await held.evaluate(({ frames, request }) => {
    // With its timers gone, the panel stays at the same moment as the map.
    for (let timer = setTimeout(() => {}); timer > 0; timer--) clearInterval(timer);
    window.requestAnimationFrame = request;
    for (const frame of frames) request(frame);
  });
  await viewer.drawn();
  await viewer.page.screenshot({
    path: join(import.meta.dirname, "../../docs/viewer.jpg"),
    quality: 85,
    caret: "initial",
  });
} finally {
  await daemon.kill();
  await browser.close();
}
