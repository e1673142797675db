// Keeps what has no stream current while it is shown: the slice of distances, the graph and the previews.

import { textOf } from "../link/grpc.js";
import { sliceOf } from "../map/slice.js";
import { setNote } from "./dom.js";

/** @import {Link} from "../link/link.js" */
/** @import {Preview} from "../link/messages.js" */
/** @import {Scene} from "../scene.js" */

const REST_MS = 400;
const [GRAPH_MS, PREVIEWS_MS] = [1500, 2000];

/**
 * @param {Link} link
 * @param {Scene} scene
 * @param {() => void} redraw
 */
export function startPolls(link, scene, redraw) {
  /**
   * Fetches again whenever `keyOf` gives another answer, and says why if that fails. A stale page keeps what it has.
   * @param {string} name
   * @param {() => unknown} keyOf
   * @param {() => Promise<boolean>} fetch Returns whether the scene has changed.
   */
  const poll = async (name, keyOf, fetch) => {
    for (let shown = ""; ; await new Promise((wake) => setTimeout(wake, REST_MS))) {
      if (document.hidden || !["current", "loading"].includes(link.state)) continue;
      const key = JSON.stringify([keyOf()]);
      if (key === shown) continue;
      try {
        if (await fetch()) redraw();
        shown = key;
        setNote(`${name}-failure`, "");
      } catch (error) {
        setNote(`${name}-failure`, `No ${name}: ${textOf(error)}`);
      }
    }
  };
  const tick = (/** @type {number} */ period) => Math.floor(performance.now() / period);

  const box = () => (scene.show.slice && link.state === "current" ? sliceOf(scene) : null);
  const sliceKey = () => [box(), link.status?.integrated, link.status?.submaps, link.status?.backend];
  poll("slice", sliceKey, async () => {
    const [wanted, before] = [box(), scene.slice];
    scene.slice = wanted && (await link.block(wanted));
    return scene.slice !== before;
  });

  const graphKey = () => scene.show.graph && tick(GRAPH_MS);
  poll("graph", graphKey, async () => {
    const graph = scene.show.graph ? await link.graph() : null;
    if (JSON.stringify(graph) === JSON.stringify(scene.graph)) return false;
    scene.graph = graph;
    return true;
  });

  const wantsPreviews = () => scene.show.previews && scene.robots?.some((robot) => robot.connected);
  const previewsKey = () => wantsPreviews() && tick(PREVIEWS_MS);
  poll("previews", previewsKey, async () => {
    const previews = wantsPreviews() ? await link.previews() : [];
    if (previews.length === scene.previews.length && previews.every((it, at) => isSame(it, scene.previews[at])))
      return false;
    scene.previews = previews;
    scene.touch();
    return true;
  });
}

/** @type {(a: Preview, b: Preview) => boolean} */
const isSame = ({ points: a, ...restOfA }, { points: b, ...restOfB }) =>
  JSON.stringify(restOfA) === JSON.stringify(restOfB) && a.length === b.length && a.every((byte, at) => byte === b[at]);
