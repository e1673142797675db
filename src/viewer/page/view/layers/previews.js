// What a station's robots see in the submaps that they have not finished, as points.

import { robotColor } from "../../colors.js";
import { decodePreview } from "../../map/preview.js";
import { add, dot, sub } from "../../math.js";
import { Program } from "../program.js";

/** @import {Preview} from "../../link/messages.js" */
/** @import {Scene} from "../../scene.js" */
/** @import {Camera} from "../camera.js" */

const VERTEX = `
layout(location = 0) in vec3 position;
layout(location = 1) in vec3 color;
uniform mat3 mapFromPoints;
uniform vec3 origin, up, tint;
uniform float size, cut, tinted;
out vec3 paint;

void main() {
  vec3 offset = origin + mapFromPoints * position;
  // Drawn a little towards the eye, so that a surface that is there already does not swallow it.
  gl_Position = dot(offset, up) > cut ? vec4(2.0, 2.0, 2.0, 1.0) : clipFromOffset * vec4(0.99 * offset, 1.0);
  gl_PointSize = size;
  paint = mix(color, tint, tinted);
}`;

const FRAGMENT = `
in vec3 paint;
out vec4 result;

void main() {
  result = vec4(paint, 1.0);
}`;

const POINT_PIXELS = 3;
/** The share of the robot's colour in a point's, while the surface shows its texture. */
const TINTED = 0.5;

export class PreviewLayer {
  /** What the buffers hold, one after the other. @type {Preview[]} */
  #shown = [];
  /** @type {number[]} */
  #counts = [];
  #gl;
  #program;
  #layout;
  #buffers;

  /** @param {WebGL2RenderingContext} gl */
  constructor(gl) {
    this.#gl = gl;
    this.#program = new Program(gl, VERTEX, FRAGMENT);
    this.#layout = gl.createVertexArray();
    this.#buffers = [gl.createBuffer(), gl.createBuffer()];
  }

  /**
   * @param {Scene} scene
   * @param {Camera} camera
   */
  draw({ show, previews, atlas, levelAxes, cut, coloring }, camera) {
    if (!show.previews || previews.length === 0) return;
    const [gl, eye, up] = [this.#gl, camera.eye.origin, levelAxes[2]];
    gl.bindVertexArray(this.#layout);
    if (previews !== this.#shown) this.#upload(previews);
    gl.depthMask(true);
    this.#program.use(camera);
    const size = (POINT_PIXELS * gl.drawingBufferWidth) / camera.size.width;
    this.#program.set({
      up,
      size,
      cut: Math.min(cut - dot(eye, up), 1e30),
      tinted: coloring === "texture" ? TINTED : 1,
    });
    let first = 0;
    for (const [at, { robot, frame, mapFromPoints }] of previews.entries()) {
      const offset = atlas.offsetOf(frame);
      if (offset) {
        const origin = sub(add(mapFromPoints.origin, offset), eye);
        this.#program.set({ origin, mapFromPoints: mapFromPoints.axes.flat(), tint: robotColor(robot) });
        gl.drawArrays(gl.POINTS, first, this.#counts[at]);
      }
      first += this.#counts[at];
    }
  }

  /** @param {Preview[]} previews */
  #upload(previews) {
    const [gl, clouds] = [this.#gl, previews.map(decodePreview)];
    [this.#shown, this.#counts] = [previews, clouds.map(({ positions }) => positions.length / 3)];
    const attributes = [
      { parts: clouds.map(({ positions }) => positions), type: gl.FLOAT },
      { parts: clouds.map(({ colors }) => colors), type: gl.UNSIGNED_BYTE },
    ];
    for (const [at, { parts, type }] of attributes.entries()) {
      gl.bindBuffer(gl.ARRAY_BUFFER, this.#buffers[at]);
      gl.bufferData(
        gl.ARRAY_BUFFER,
        parts.map((part) => part.byteLength).reduce((a, b) => a + b),
        gl.DYNAMIC_DRAW,
      );
      let filled = 0;
      for (const part of parts) {
        gl.bufferSubData(gl.ARRAY_BUFFER, filled, part);
        filled += part.byteLength;
      }
      gl.enableVertexAttribArray(at);
      gl.vertexAttribPointer(at, 3, type, type !== gl.FLOAT, 0, 0);
    }
  }
}
