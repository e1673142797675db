// Steers the camera with mouse, touch and keyboard.

/** @import {Camera} from "./camera.js" */
/** @typedef {{x: number, y: number}} Pixel */
/** @typedef {{onMove: () => void, onTap: (pixel: Pixel) => void, onDoubleTap: (pixel: Pixel) => void}} Listener */

/** A press that strays by fewer pixels is a tap. */
const TAP_PIXELS = 6;
const DOUBLE_TAP_MS = 350;
const KEY_PIXELS = 40;
/** @type {Record<string, number[]>} */
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
/** @type {Record<string, number>} */
const ZOOMS = { "+": 0.8, "=": 0.8, "-": 1.25 };

export class Gestures {
  /** @type {Map<number, Pixel>} */
  #pointers = new Map();
  /** Where the press began, while it may still be a tap. @type {Pixel | null} */
  #press = null;
  #lastTap = { x: 0, y: 0, at: -Infinity };
  #camera;
  #listener;

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Camera} camera
   * @param {Listener} listener
   */
  constructor(canvas, camera, listener) {
    this.#camera = camera;
    this.#listener = listener;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.#pointers.set(event.pointerId, pixelOf(event));
      this.#press = this.#pointers.size === 1 && event.button === 0 ? pixelOf(event) : null;
    });
    canvas.addEventListener("pointermove", (event) => this.#move(event));
    canvas.addEventListener("pointerup", (event) => this.#release(event));
    canvas.addEventListener("pointercancel", (event) => this.#pointers.delete(event.pointerId));
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    canvas.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    canvas.addEventListener("keydown", (event) => this.#key(event));
  }

  /** @param {PointerEvent} event */
  #move(event) {
    const [from, to] = [this.#pointers.get(event.pointerId), pixelOf(event)];
    if (!from || (this.#press && apart(this.#press, to) < TAP_PIXELS)) return;
    this.#press = null;
    this.#pointers.set(event.pointerId, to);
    const other = [...this.#pointers.values()].find((pixel) => pixel !== to);
    if (other) {
      this.#camera.zoom(Math.max(apart(from, other), 1) / Math.max(apart(to, other), 1));
      if (this.#camera.view !== "follow") this.#camera.pan((to.x - from.x) / 2, (to.y - from.y) / 2);
    } else {
      this.#drag(to.x - from.x, to.y - from.y, event.shiftKey || event.buttons > 1);
    }
    this.#listener.onMove();
  }

  /**
   * @param {number} dx
   * @param {number} dy
   * @param {boolean} other Do what a plain drag does not.
   */
  #drag(dx, dy, other) {
    if (other === (this.#camera.view === "top")) this.#camera.turn(dx, dy);
    else this.#camera.pan(dx, dy);
  }

  /** @param {PointerEvent} event */
  #release(event) {
    if (!this.#pointers.delete(event.pointerId) || !this.#press) return;
    const [tap, last] = [{ ...this.#press, at: event.timeStamp }, this.#lastTap];
    [this.#lastTap, this.#press] = [tap, null];
    if (tap.at - last.at < DOUBLE_TAP_MS && apart(tap, last) < 3 * TAP_PIXELS) this.#listener.onDoubleTap(tap);
    else this.#listener.onTap(tap);
  }

  /** @param {WheelEvent} event */
  #wheel(event) {
    event.preventDefault();
    // A pinch on a touchpad comes as small steps with the control key.
    const perUnit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? (event.ctrlKey ? 0.01 : 0.0015) : 0.05;
    this.#camera.zoom(Math.exp(event.deltaY * perUnit));
    this.#listener.onMove();
  }

  /** @param {KeyboardEvent} event */
  #key(event) {
    const [arrow, zoom] = [ARROWS[event.key], ZOOMS[event.key]];
    if (event.ctrlKey || event.metaKey || event.altKey || !(arrow || zoom)) return;
    event.preventDefault();
    if (arrow) this.#drag(KEY_PIXELS * arrow[0], KEY_PIXELS * arrow[1], event.shiftKey);
    else this.#camera.zoom(zoom);
    this.#listener.onMove();
  }
}

/** @type {(event: PointerEvent) => Pixel} */
const pixelOf = (event) => ({ x: event.offsetX, y: event.offsetY });
/** @type {(a: Pixel, b: Pixel) => number} */
const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
