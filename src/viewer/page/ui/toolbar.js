// The controls of what is drawn and from where, and their keys.

import { css, EDGE_COLORS, styleOf } from "../colors.js";
import { COLORINGS } from "../scene.js";
import { cellOf } from "../view/layers/grid.js";
import { byId, find, make, setChildren, setText } from "./dom.js";
import { count } from "./format.js";

/** @import {Scene} from "../scene.js" */
/** @import {Camera} from "../view/camera.js" */

const VIEWS = /** @type {const} */ (["orbit", "follow", "top"]);
const SWITCHES = /** @type {const} */ (["trajectory", "grid", "backs", "slice", "graph", "previews"]);

/**
 * @param {Scene} scene
 * @param {Camera} camera
 * @param {() => void} redraw
 */
export function bindToolbar(scene, camera, redraw) {
  /** @type {(id: string, event: string, change: () => void) => void} */
  const on = (id, event, change) =>
    byId(id).addEventListener(event, () => {
      change();
      redraw();
    });
  for (const view of VIEWS) on(view, "click", () => camera.setView(view));
  for (const coloring of COLORINGS) on(coloring, "click", () => (scene.coloring = coloring));
  for (const name of SWITCHES) on(name, "change", () => (scene.show[name] = find(name, HTMLInputElement).checked));
  on("cut", "input", () => (scene.cut = cutAt(scene, find("cut", HTMLInputElement).valueAsNumber)));
  on("up", "change", () => {
    [scene.upChoice, scene.cut] = [find("up", HTMLSelectElement).value, Infinity];
    scene.touch();
    camera.setView(camera.view);
  });
  byId("toggle-panel").addEventListener("click", () => {
    byId("panel").hidden = !byId("panel").hidden;
    byId("toggle-panel").ariaExpanded = String(!byId("panel").hidden);
  });
  document.addEventListener("keydown", pressShortcut);
  new ResizeObserver(() => {
    camera.covered = byId("map").clientHeight - byId("tools").offsetTop;
    redraw();
  }).observe(byId("tools"));
}

/**
 * @param {Scene} scene
 * @param {Camera} camera
 */
export function showToolbar(scene, camera) {
  for (const view of VIEWS) byId(view).ariaPressed = String(camera.view === view);
  for (const coloring of COLORINGS) byId(coloring).ariaPressed = String(scene.coloring === coloring);
  setText("up-auto", `${scene.upGuess} (guessed)`);
  setText("grid-cell", `${cellOf(scene)} m`);
  showLegend(scene);
  // The cut keeps its height while the map grows, so it is the slider that moves.
  const [low, high] = heights(scene);
  find("cut", HTMLInputElement).valueAsNumber = Math.min((scene.cut - low) / (high - low), 1);
  setText("cut-height", scene.cut < Infinity ? `${scene.cut.toFixed(2)} m` : "off");
}

/** Lists the kinds of edge that the graph has. @param {Scene} scene */
function showLegend({ show, graph }) {
  byId("legend").hidden = !show.graph || !graph;
  if (!show.graph || !graph) return;
  const styles = graph.edges.map(styleOf);
  /** @type {(name: string, className: string, number: number, color: number[]) => HTMLElement[]} */
  const entry = (name, className, number, color) => {
    const term = make("dt", name, className);
    term.style.setProperty("--own", css(color));
    return [term, make("dd", count(number))];
  };
  const edges = [...EDGE_COLORS].flatMap(([style, color]) => {
    const number = styles.filter((each) => each === style).length;
    return number > 0 ? entry(style, style, number, color) : [];
  });
  setChildren("legend", [...entry("submap", "node", graph.nodes.length, [1, 1, 1]), ...edges]);
}

/** @type {(scene: Scene) => number[]} */
const heights = ({ survey }) => (survey ? [survey.low[2], Math.max(survey.high[2], survey.low[2] + 0.1)] : [0, 1]);

/**
 * @param {Scene} scene
 * @param {number} share Of the slider's travel. At its end nothing is cut.
 */
function cutAt(scene, share) {
  const [low, high] = heights(scene);
  return share < 1 ? low + share * (high - low) : Infinity;
}

/** @param {KeyboardEvent} event */
function pressShortcut(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
  const buttons = [...document.querySelectorAll("button")].filter((button) => !button.hidden);
  buttons.find((button) => button.getAttribute("aria-keyshortcuts") === event.key.toUpperCase())?.click();
}
