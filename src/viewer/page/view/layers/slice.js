// A cut through the distance field, as a textured square.

import { paint } from "../../map/slice.js";
import { add, sub } from "../../math.js";
import { Program } from "../program.js";

/** @import {Grid} from "../../link/messages.js" */
/** @import {Scene} from "../../scene.js" */
/** @import {Camera} from "../camera.js" */

const VERTEX = `
uniform vec3 corner, across, along;
out vec2 place;

void main() {
  place = vec2(gl_VertexID & 1, gl_VertexID >> 1);
  gl_Position = clipFromOffset * vec4(corner + place.x * across + place.y * along, 1.0);
}`;

const FRAGMENT = `
uniform sampler2D samples;
in vec2 place;
out vec4 result;

void main() {
  result = texture(samples, place);
}`;

export class SliceLayer {
  /** What the texture holds. @type {Grid | null} */
  #shown = null;
  #gl;
  #program;
  #texture;

  /** @param {WebGL2RenderingContext} gl */
  constructor(gl) {
    this.#gl = gl;
    this.#program = new Program(gl, VERTEX, FRAGMENT);
    this.#texture = gl.createTexture();
  }

  /**
   * @param {Scene} scene
   * @param {Camera} camera
   */
  draw({ show, slice }, camera) {
    if (!show.slice || !slice) return;
    const [gl, { origin, size, spacing }] = [this.#gl, slice];
    const axes = [0, 1, 2].filter((axis) => size[axis] > 1);
    gl.bindTexture(gl.TEXTURE_2D, this.#texture);
    if (slice !== this.#shown) {
      const [width, height] = axes.map((axis) => size[axis]);
      gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA, width, height, 0, gl.RGBA, gl.UNSIGNED_BYTE, paint(slice));
      gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.LINEAR);
      gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MAG_FILTER, gl.NEAREST);
      this.#shown = slice;
    }
    const [across, along] = axes.map((axis) => size.map((count, k) => (k === axis ? count * spacing : 0)));
    const inset = size.map((count) => (count > 1 ? spacing : 0));
    this.#program.use(camera);
    this.#program.set({ corner: sub(add(origin, inset, -0.5), camera.eye.origin), across, along });
    gl.drawArrays(gl.TRIANGLE_STRIP, 0, 4);
  }
}
