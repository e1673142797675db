// The page in headless Chromium, which draws WebGL in software.

import assert from "node:assert/strict";
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";
import { PNG } from "pngjs";

const ROOT = join(import.meta.dirname, "../../..");
export const PAGE = join(ROOT, "src/viewer/page");
const SCREENSHOTS = join(ROOT, "target/browser");
const PATIENCE_MS = 30_000;

export const launch = () =>
  chromium.launch({
    executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium",
    args: ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"],
  });

/** Tries a check until it stops throwing, and returns its result. */
export async function eventually(check, milliseconds = PATIENCE_MS) {
  for (const deadline = Date.now() + milliseconds; ; await sleep(100)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

export class Viewer {
  /** What the console and the page reported as errors or warnings. */
  errors = [];
  requests = [];

  /** `options` are those of a Playwright context. */
  static async open(browser, url, options = {}) {
    const page = await browser.newPage({ viewport: { width: 900, height: 520 }, reducedMotion: "reduce", ...options });
    page.setDefaultTimeout(PATIENCE_MS);
    const viewer = Object.assign(new Viewer(), { page });
    page.on("pageerror", (error) => viewer.errors.push(error.message));
    page.on("console", (message) => {
      // Taking a screenshot makes the software GPU remark on its own speed.
      const bad = ["error", "warning"].includes(message.type()) && !message.text().includes("GPU stall");
      if (bad) viewer.errors.push(message.text());
    });
    page.on("request", (request) => viewer.requests.push(request.url()));
    if (process.env.VOXELD_WORKING_PAGE) await page.route(/\/$|\.(js|css|svg)$/, serveWorkingFile);
    await page.goto(url);
    return viewer;
  }

  text(selector) {
    return this.page.locator(selector).textContent();
  }

  /** Waits until an element shows a text, or one that matches a pattern. */
  shows(selector, expected) {
    return eventually(async () => {
      assert.ok(await this.page.locator(selector).isVisible(), `${selector} is hidden`);
      (expected instanceof RegExp ? assert.match : assert.equal)(await this.text(selector), expected);
    });
  }

  holds(triangles) {
    return this.shows("#triangles", triangles.toLocaleString("en"));
  }

  /** Runs a function in the page, on the exports of main.js, once all is drawn. */
  async inspect(look, argument) {
    await this.drawn();
    const main = await this.page.evaluateHandle(() => import(new URL("main.js", location.href).href));
    return main.evaluate(look, argument);
  }

  drawn() {
    return eventually(async () => assert.equal(await this.page.getAttribute("#map", "aria-busy"), "false"));
  }

  /** Where a point of the map is on the screen. */
  pixelOf(point) {
    return this.inspect(({ camera }, point) => camera.pixelOf(point), point);
  }

  /** The canvas as it is on the screen, without what floats over it. */
  async picture() {
    await this.drawn();
    const overlays = this.page.locator("main > :not(canvas)");
    const fade = (opacity) => overlays.evaluateAll((all, to) => all.forEach((it) => (it.style.opacity = to)), opacity);
    await fade("0");
    const png = await this.page.screenshot({ clip: await this.page.locator("#map").boundingBox(), caret: "initial" });
    await fade("");
    return new Picture(PNG.sync.read(png));
  }

  /** The colour on the screen at each of some points of the map. */
  async colorsAt(...points) {
    const picture = await this.picture();
    return Promise.all(points.map(async (point) => picture.at(await this.pixelOf(point))));
  }

  /** Keeps a screenshot in target/browser, to be looked at. */
  async keep(name) {
    await this.drawn();
    await mkdir(SCREENSHOTS, { recursive: true });
    await this.page.screenshot({ path: join(SCREENSHOTS, `${name}.png`), caret: "initial" });
  }
}

/** Whether a colour is brighter than the background and the grid ever are. */
export const isLit = (color) => Math.max(...color) > 110;

class Picture {
  constructor({ width, data }) {
    this.width = width;
    this.colors = Array.from({ length: data.length / 4 }, (_, at) => [...data.subarray(4 * at, 4 * at + 3)]);
  }

  at({ x, y }) {
    return this.colors[Math.floor(y) * this.width + Math.floor(x)];
  }

  /** The share of the pixels that pass a test. */
  share(test = isLit) {
    return this.colors.filter(test).length / this.colors.length;
  }

  shareUnlike(other) {
    return this.share((color, at) => color.some((value, channel) => Math.abs(value - other.colors[at][channel]) > 16));
  }
}

/** Answers with the checkout's file, under the daemon's content security policy. */
async function serveWorkingFile(route) {
  const { pathname } = new URL(route.request().url());
  if (pathname !== "/") return route.fulfill({ path: join(PAGE, pathname) });
  const policy = (await route.fetch()).headers()["content-security-policy"];
  return route.fulfill({ path: join(PAGE, "index.html"), headers: { "content-security-policy": policy } });
}
