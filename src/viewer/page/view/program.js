// A compiled pair of shaders. All of them work on offsets from the eye, which are small even where the map's
// coordinates are not.

/** @import {Camera} from "./camera.js" */

const HEAD = "#version 300 es\nprecision highp float;\n";

export class Program {
  /** @type {Map<string, {type: number, location: WebGLUniformLocation | null}>} */
  #uniforms = new Map();
  #gl;
  #program;

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {string} vertex It may use `uniform mat4 clipFromOffset` without declaring it.
   * @param {string} fragment
   */
  constructor(gl, vertex, fragment) {
    this.#gl = gl;
    const program = (this.#program = gl.createProgram());
    this.#attach(gl.VERTEX_SHADER, `uniform mat4 clipFromOffset;\n${vertex}`);
    this.#attach(gl.FRAGMENT_SHADER, fragment);
    gl.linkProgram(program);
    if (!gl.getProgramParameter(program, gl.LINK_STATUS) && !gl.isContextLost()) {
      const logs = gl.getAttachedShaders(program)?.map((shader) => gl.getShaderInfoLog(shader));
      throw new Error(`a shader does not build: ${gl.getProgramInfoLog(program)} ${logs?.join(" ")}`);
    }
    for (let at = 0; at < gl.getProgramParameter(program, gl.ACTIVE_UNIFORMS); at++) {
      const info = gl.getActiveUniform(program, at);
      if (info) this.#uniforms.set(info.name, { type: info.type, location: gl.getUniformLocation(program, info.name) });
    }
  }

  /** @param {Camera} camera */
  use(camera) {
    this.#gl.useProgram(this.#program);
    this.set({ clipFromOffset: camera.clipFromOffset() });
  }

  /** @param {Record<string, number | number[]>} uniforms */
  set(uniforms) {
    const gl = this.#gl;
    for (const [name, value] of Object.entries(uniforms)) {
      const { type, location = null } = this.#uniforms.get(name) ?? {};
      if (typeof value === "number") gl[type === gl.FLOAT ? "uniform1f" : "uniform1i"](location, value);
      else if (type === gl.FLOAT_MAT4) gl.uniformMatrix4fv(location, false, value);
      else if (type === gl.FLOAT_MAT3) gl.uniformMatrix3fv(location, false, value);
      else gl[value.length === 2 ? "uniform2fv" : value.length === 3 ? "uniform3fv" : "uniform4fv"](location, value);
    }
  }

  /**
   * @param {number} type
   * @param {string} source
   */
  #attach(type, source) {
    const shader = this.#gl.createShader(type);
    if (!shader) return;
    this.#gl.shaderSource(shader, HEAD + source);
    this.#gl.compileShader(shader);
    this.#gl.attachShader(this.#program, shader);
  }
}
