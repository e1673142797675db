// Lines of a width in pixels, with round ends. WebGL's own lines are one pixel wide.

import { sub } from "../math.js";
import { Program } from "./program.js";

/** @import {Vec} from "../math.js" */
/** @import {Camera} from "./camera.js" */
/** @typedef {{buffer: WebGLBuffer, origin: Vec, segments: number, stride: number}} Strip `stride` is the bytes a segment. */
/** @typedef {{color: number[], width: number, hidden: number}} Pen `hidden` is the opacity behind the surface. */

const VERTEX = `
layout(location = 0) in vec3 start;
layout(location = 1) in vec3 end;
uniform vec3 origin;
uniform vec2 halfCanvas;
uniform float width;
out vec3 scaledPixel;
flat out float span;

vec4 clipped(vec4 p, vec4 other) {
  float inside = p.z + p.w;
  return inside < 0.0 ? mix(p, other, min(1.001 * inside / (inside - other.z - other.w), 1.0)) : p;
}

void main() {
  vec4 p = clipFromOffset * vec4(origin + start, 1.0), q = clipFromOffset * vec4(origin + end, 1.0);
  vec4 a = clipped(p, q), b = clipped(q, p);
  vec2 line = (b.xy / b.w - a.xy / a.w) * halfCanvas;
  span = length(line);
  vec2 along = span > 1e-4 ? line / span : vec2(1.0, 0.0);
  vec2 corner = (vec2(gl_VertexID & 1, gl_VertexID >> 1) - 0.5) * (width + 1.0);
  gl_Position = corner.x < 0.0 ? a : b;
  gl_Position.xy += (corner.x * along + corner.y * vec2(-along.y, along.x)) / halfCanvas * gl_Position.w;
  // Scaled by w, to be interpolated on the screen and not in depth.
  scaledPixel = vec3(corner.x + step(0.0, corner.x) * span, corner.y, 1.0) * gl_Position.w;
}`;

const FRAGMENT = `
uniform vec4 color;
uniform float width;
in vec3 scaledPixel;
flat in float span;
out vec4 result;

void main() {
  vec2 pixel = scaledPixel.xy / scaledPixel.z;
  float away = length(vec2(pixel.x - clamp(pixel.x, 0.0, span), pixel.y));
  result = vec4(color.rgb, 1.0) * color.a * clamp(0.5 * width + 0.5 - away, 0.0, 1.0);
}`;

export class Lines {
  #gl;
  #program;
  #layout;
  #scratch;

  /** @param {WebGL2RenderingContext} gl */
  constructor(gl) {
    this.#gl = gl;
    this.#program = new Program(gl, VERTEX, FRAGMENT);
    this.#layout = gl.createVertexArray();
    this.#scratch = gl.createBuffer();
  }

  /**
   * @param {Vec[]} points The same point twice makes a dot.
   * @param {WebGLBuffer} [buffer] Without one, the strip lasts until the next such call.
   * @returns {Strip}
   */
  strip(points, buffer = this.#scratch) {
    const [gl, origin] = [this.#gl, points[0] ?? [0, 0, 0]];
    gl.bindBuffer(gl.ARRAY_BUFFER, buffer);
    gl.bufferData(gl.ARRAY_BUFFER, new Float32Array(points.flatMap((point) => sub(point, origin))), gl.DYNAMIC_DRAW);
    return { buffer, origin, segments: points.length - 1, stride: 12 };
  }

  /**
   * Segments that are not joined.
   * @param {Vec[]} ends Two for each.
   * @param {WebGLBuffer} buffer
   * @returns {Strip}
   */
  pairs(ends, buffer) {
    return { ...this.strip(ends, buffer), segments: ends.length / 2, stride: 24 };
  }

  /**
   * @param {Camera} camera
   * @param {Strip[]} strips
   * @param {Pen} pen
   */
  draw(camera, strips, { color, width, hidden }) {
    const gl = this.#gl;
    this.#program.use(camera);
    this.#program.set({ width, halfCanvas: [camera.size.width / 2, camera.size.height / 2] });
    gl.bindVertexArray(this.#layout);
    for (const { buffer, origin, segments, stride } of strips.filter((strip) => strip.segments > 0)) {
      gl.bindBuffer(gl.ARRAY_BUFFER, buffer);
      for (const end of [0, 1]) {
        gl.enableVertexAttribArray(end);
        gl.vertexAttribPointer(end, 3, gl.FLOAT, false, stride, 12 * end);
        gl.vertexAttribDivisor(end, 1);
      }
      for (const behind of [true, false]) {
        gl.depthFunc(behind ? gl.GREATER : gl.LESS);
        this.#program.set({ origin: sub(origin, camera.eye.origin), color: [...color, behind ? hidden : 1] });
        gl.drawArraysInstanced(gl.TRIANGLE_STRIP, 0, 4, segments);
      }
    }
  }
}
