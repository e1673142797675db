// Sets a station's coordinate frames side by side. Nothing is known of how they lie, and in place they would overlap.

import { add, rotate, sub, transform, unrotate } from "../math.js";
import { decodePreview } from "./preview.js";
import { sample, surveyOf } from "./survey.js";

/** @import {Preview} from "../link/messages.js" */
/** @import {Vec} from "../math.js" */
/** @import {Atlas} from "./atlas.js" */
/** @import {Survey} from "./survey.js" */
/** @import {Trajectory} from "./trajectory.js" */
/** @typedef {{atlas: Atlas, trajectory: Trajectory, previews: Preview[], levelAxes: Vec[]}} Contents */
/** @typedef {Survey & {frame: number}} Plot What one frame holds. */

/** The space between plots, as a share of the longest level side of any, and at least in metres. */
const [GAP, LEAST_GAP] = [0.3, 1];
/** One in so many points of a preview counts towards its plot. */
const PREVIEW_STRIDE = 16;

export class Layout {
  /** As they are drawn. The first is in place. @type {Plot[]} */
  plots = [];
  /** By frame, in its own axes. It is a new object only if a plot has moved. @type {Map<number, Vec>} */
  offsets = new Map();
  /** @type {Vec[]} */
  #levelAxes = [];

  /** @returns {Survey | null} */
  get survey() {
    const { plots } = this;
    if (plots.length === 0) return null;
    const low = [0, 1, 2].map((axis) => Math.min(...plots.map((plot) => plot.low[axis])));
    const high = [0, 1, 2].map((axis) => Math.max(...plots.map((plot) => plot.high[axis])));
    return { low, high, points: plots.flatMap((plot) => plot.points) };
  }

  /**
   * Plots stay where they are until one comes, goes or grows near another.
   * @param {Contents} contents
   */
  update(contents) {
    const [own, { levelAxes }] = [plotsOf(contents), contents];
    const gap = Math.max(LEAST_GAP, ...own.flatMap(({ low, high }) => [0, 1].map((k) => GAP * (high[k] - low[k]))));
    const place = () => own.map((plot) => moved(plot, unrotate(levelAxes, this.offsets.get(plot.frame) ?? [0, 0, 0])));
    const frames = (/** @type {Plot[]} */ plots) => plots.map(({ frame }) => frame).join();
    const same = levelAxes === this.#levelAxes && frames(own) === frames(this.plots);
    [this.plots, this.#levelAxes] = [place(), levelAxes];
    if (same && !isCrowded(this.plots, gap / 3)) return;
    this.offsets = new Map(inRows(own, gap).map((by, at) => [own[at].frame, rotate(levelAxes, by)]));
    this.plots = place();
  }
}

/**
 * Each in its own coordinates, the present frame first.
 * @param {Contents} contents
 * @returns {Plot[]}
 */
function plotsOf({ atlas, trajectory, previews, levelAxes }) {
  const samples = sample(
    atlas,
    levelAxes,
    atlas.frames.length > 0 ? [...new Set([atlas.presentFrame, ...atlas.frames])] : [],
  );
  for (const preview of previews) {
    if (preview.frame < 0) samples.set(preview.frame, []);
    // A frame with no submaps has just been joined, and the next preview will say so.
    const [points, p] = [samples.get(preview.frame), decodePreview(preview).positions];
    for (let at = 0; points && at < p.length; at += 3 * PREVIEW_STRIDE) {
      points.push(unrotate(levelAxes, transform(preview.mapFromPoints, [p[at], p[at + 1], p[at + 2]])));
    }
  }
  const plots = new Map([...samples].map(([frame, points]) => [frame, surveyOf(points)]));
  // A path may start well outside the surface that was seen from it.
  for (const { submap, points } of [...trajectory.tracks.values()].flatMap((track) => track.legs)) {
    const found = atlas.locate(submap);
    const plot = found && plots.get(found.host.frame);
    if (!plot) continue;
    const start = unrotate(levelAxes, transform(found.host.mapFromSubmap, transform(found.hostFromOwn, points[0])));
    plot.low = plot.low.map((at, k) => Math.min(at, start[k]));
    plot.high = plot.high.map((at, k) => Math.max(at, start[k]));
  }
  return [...plots].flatMap(([frame, plot]) => (plot ? [{ ...plot, frame }] : []));
}

/** @type {(plot: Plot, by: Vec) => Plot} */
const moved = ({ frame, low, high, points }, by) => ({
  frame,
  low: add(low, by),
  high: add(high, by),
  points: points.map((point) => add(point, by)),
});

/** @type {(plots: Plot[], gap: number) => boolean} */
const isCrowded = (plots, gap) =>
  plots.some((a, at) =>
    plots.slice(0, at).some((b) => [0, 1].every((k) => a.low[k] < b.high[k] + gap && b.low[k] < a.high[k] + gap)),
  );

/**
 * The moves that fill a square row by row, with all floors at the height of the first.
 * @param {Plot[]} plots
 * @param {number} gap
 */
function inRows(plots, gap) {
  const columns = Math.ceil(Math.sqrt(plots.length));
  let [x, y, nextY] = [0, 0, 0];
  return plots.map(({ low, high }, at) => {
    if (at % columns === 0) [x, y] = [0, nextY];
    const by = add(sub(plots[0].low, low), [x, y, 0]);
    [x, nextY] = [x + high[0] - low[0] + gap, Math.max(nextY, y + high[1] - low[1] + gap)];
    return by;
  });
}
