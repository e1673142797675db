// The ruler's line and ends, in front of all else.

import { Lines } from "../lines.js";

/** @import {Scene} from "../../scene.js" */
/** @import {Camera} from "../camera.js" */

const PENS = [
  { color: [0.04, 0.06, 0.09], width: 5, hidden: 1 },
  { color: [1, 1, 1], width: 2, hidden: 1 },
];
const DOT_PIXELS = 8;

export class RulerLayer {
  #lines;

  /** @param {WebGL2RenderingContext} gl */
  constructor(gl) {
    this.#lines = new Lines(gl);
  }

  /**
   * @param {Scene} scene
   * @param {Camera} camera
   */
  draw({ ruler }, camera) {
    const lines = this.#lines;
    for (const pen of PENS) {
      if (ruler.length === 2) lines.draw(camera, [lines.strip(ruler)], pen);
      for (const end of ruler) lines.draw(camera, [lines.strip([end, end])], { ...pen, width: pen.width + DOT_PIXELS });
    }
  }
}
