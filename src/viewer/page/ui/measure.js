// Measuring between two points of the surface.

import { cross, dot, mix, norm, sub } from "../math.js";
import { byId, setNote, setText } from "./dom.js";
import { metres } from "./format.js";

/** @import {Scene} from "../scene.js" */
/** @import {Camera} from "../view/camera.js" */

/** How far the reading reaches above the point that it is put at. */
const READING_PIXELS = 80;

export class Measure {
  #active = false;
  /** Why the last tap did not do what it was meant to. */
  #refusal = "";
  /** The coordinate frame of the ruler. */
  #frame = 0;
  #scene;
  #camera;
  #redraw;

  /**
   * @param {Scene} scene
   * @param {Camera} camera
   * @param {() => void} redraw
   */
  constructor(scene, camera, redraw) {
    this.#scene = scene;
    this.#camera = camera;
    this.#redraw = redraw;
    byId("measure").addEventListener("click", () => this.#activate(!this.#active));
    document.addEventListener("keydown", (event) => event.key === "Escape" && this.#activate(false));
  }

  /** Sets an end; a third starts a new ruler. @param {{x: number, y: number}} pixel */
  tap(pixel) {
    if (!this.#active) return;
    const { ruler } = this.#scene;
    const hit = this.#scene.pick(this.#camera.rayThrough(pixel));
    if (!hit) this.#refusal = "There is no surface there.";
    else if (ruler.length === 1 && hit.frame !== this.#frame)
      this.#refusal = "Those two parts of the map are not joined.";
    else {
      this.#scene.ruler = ruler.length === 1 ? [...ruler, hit.point] : [hit.point];
      [this.#refusal, this.#frame] = ["", hit.frame];
    }
    this.#redraw();
  }

  show() {
    const { ruler, levelAxes } = this.#scene;
    byId("measure").ariaPressed = byId("map").dataset.measuring = String(this.#active);
    const hint = this.#refusal || ["Pick a point.", "Pick a second point."][ruler.length];
    setNote("hint", this.#active && hint ? hint : "");
    const pixel = ruler.length === 2 ? this.#camera.pixelOf(mix(ruler[0], ruler[1], 0.5)) : null;
    byId("reading").hidden = !pixel;
    if (!pixel) return;
    const [span, up] = [sub(ruler[1], ruler[0]), levelAxes[2]];
    setText("distance", metres(norm(span)));
    setText("parts", `level ${metres(norm(cross(span, up)))} · height ${metres(Math.abs(dot(span, up)))}`);
    // Above both ends, unless the ruler is so long that the reading hides neither.
    const top = Math.min(...ruler.map((end) => this.#camera.pixelOf(end)?.y ?? pixel.y));
    Object.assign(byId("reading").style, {
      left: `${pixel.x}px`,
      top: `${pixel.y - top < READING_PIXELS ? top : pixel.y}px`,
    });
  }

  /** @param {boolean} active */
  #activate(active) {
    [this.#active, this.#refusal, this.#scene.ruler] = [active, "", []];
    this.#redraw();
  }
}
