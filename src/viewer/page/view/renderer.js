// Draws the layers when something has changed, and never else. Layers hold only copies of what the scene holds, so
// after a loss of the WebGL context they are simply made again.

import { clamp } from "../math.js";
import { GraphLayer } from "./layers/graph.js";
import { GridLayer } from "./layers/grid.js";
import { PreviewLayer } from "./layers/previews.js";
import { RulerLayer } from "./layers/ruler.js";
import { SensorLayer } from "./layers/sensors.js";
import { SliceLayer } from "./layers/slice.js";
import { SurfaceLayer } from "./layers/surface.js";

/** @import {Scene} from "../scene.js" */
/** @import {Camera} from "./camera.js" */
/**
 * @typedef {object} Layer
 * @property {(scene: Scene, camera: Camera) => void} draw Starts with the state of an overlay: depth is tested and
 *   not written, nothing is culled, and premultiplied colours are blended.
 */

/** In the order of drawing. @type {(new (gl: WebGL2RenderingContext) => Layer)[]} */
const LAYERS = [SurfaceLayer, PreviewLayer, GridLayer, SliceLayer, SensorLayer, GraphLayer, RulerLayer];
const MAX_PIXEL_RATIO = 2;
const FRAME_MS = 16;
/** Packing gets half the time between frames, within these bounds, so that a slow GPU does not hold up loading. */
const [LEAST_PACK_MS, MOST_PACK_MS] = [10, 200];

export class Renderer {
  /** Why nothing can be drawn, if so. */
  problem = "";
  /** @type {Layer[]} */
  #layers = [];
  #pending = false;
  /** When the last frame was drawn, if it asked for another. */
  #busySince = NaN;
  #calm = matchMedia("(prefers-reduced-motion: reduce)");
  #canvas;
  #gl;
  #scene;
  #camera;
  #onFrame;

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Scene} scene
   * @param {Camera} camera
   * @param {() => void} onFrame
   */
  constructor(canvas, scene, camera, onFrame) {
    this.#canvas = canvas;
    this.#scene = scene;
    this.#camera = camera;
    this.#onFrame = onFrame;
    this.#gl = canvas.getContext("webgl2");
    canvas.addEventListener("webglcontextlost", (event) => {
      // Without this the browser never restores the context.
      event.preventDefault();
      this.problem = "The browser took the graphics context away. The map returns when it is given back.";
    });
    canvas.addEventListener("webglcontextrestored", () => this.#makeLayers());
    new ResizeObserver(() => this.invalidate()).observe(canvas);
    this.#makeLayers();
  }

  /** Asks for a frame. */
  invalidate() {
    if (this.#pending) return;
    this.#pending = true;
    this.#canvas.ariaBusy = "true";
    requestAnimationFrame((now) => this.#frame(now));
  }

  #makeLayers() {
    const gl = this.#gl;
    this.problem = gl ? "" : "This browser gives the page no WebGL 2, so the map cannot be drawn.";
    this.#layers = gl ? LAYERS.map((Layer) => new Layer(gl)) : [];
    this.invalidate();
  }

  /** @param {number} now */
  #frame(now) {
    [this.#pending, this.#canvas.ariaBusy] = [false, "false"];
    this.#camera.size = { width: this.#canvas.clientWidth || 1, height: this.#canvas.clientHeight || 1 };
    const elapsed = now - this.#busySince || FRAME_MS;
    const packing = this.#scene.update(clamp(elapsed / 2, LEAST_PACK_MS, MOST_PACK_MS));
    const gliding = this.#camera.update(this.#calm.matches ? Infinity : elapsed);
    if (this.#gl && !this.#gl.isContextLost()) this.#draw(this.#gl);
    this.#busySince = packing || gliding ? now : NaN;
    if (packing || gliding) this.invalidate();
    this.#onFrame();
  }

  /** @param {WebGL2RenderingContext} gl */
  #draw(gl) {
    const ratio = Math.min(devicePixelRatio, MAX_PIXEL_RATIO);
    const [width, height] = [this.#camera.size.width, this.#camera.size.height].map((side) => Math.ceil(side * ratio));
    if (gl.canvas.width !== width || gl.canvas.height !== height) Object.assign(gl.canvas, { width, height });
    gl.viewport(0, 0, gl.drawingBufferWidth, gl.drawingBufferHeight);
    gl.depthMask(true);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    for (const layer of this.#layers) {
      gl.enable(gl.DEPTH_TEST);
      gl.depthFunc(gl.LESS);
      gl.depthMask(false);
      gl.disable(gl.CULL_FACE);
      gl.enable(gl.BLEND);
      gl.blendFunc(gl.ONE, gl.ONE_MINUS_SRC_ALPHA);
      gl.bindVertexArray(null);
      layer.draw(this.#scene, this.#camera);
    }
  }
}
