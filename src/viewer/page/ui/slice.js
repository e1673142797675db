// Keeps the slice of the distance field current while it is shown.

import { textOf } from "../link/grpc.js";
import { sliceOf } from "../map/slice.js";
import { setNote } from "./dom.js";

/** @import {Link} from "../link/link.js" */
/** @import {Scene} from "../scene.js" */

const REST_MS = 400;

/**
 * @param {Link} link
 * @param {Scene} scene
 * @param {() => void} redraw
 */
export async function followSlice(link, scene, redraw) {
  for (let shown = ""; ; await new Promise((wake) => setTimeout(wake, REST_MS))) {
    const wanted = scene.show.slice && !document.hidden && link.state === "current" ? sliceOf(scene) : null;
    const state = JSON.stringify([wanted, link.status?.integrated]);
    if (state === shown) continue;
    try {
      const before = scene.slice;
      scene.slice = wanted && (await link.block(wanted));
      shown = state;
      setNote("slice-failure", "");
      if (scene.slice !== before) redraw();
    } catch (error) {
      setNote("slice-failure", `No distances: ${textOf(error)}`);
    }
  }
}
