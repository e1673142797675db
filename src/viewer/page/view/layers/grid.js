// A level grid just under the map, which fades towards its rim.

import { mix, norm, rotate, sub } from "../../math.js";
import { Program } from "../program.js";

/** @import {Scene} from "../../scene.js" */
/** @import {Camera} from "../camera.js" */

const VERTEX = `
uniform vec3 centre;
uniform mat3 mapFromLevel;
uniform float radius;
out vec2 place;

void main() {
  place = 2.0 * vec2(gl_VertexID & 1, gl_VertexID >> 1) - 1.0;
  gl_Position = clipFromOffset * vec4(centre + mapFromLevel * vec3(radius * place, 0.0), 1.0);
}`;

const FRAGMENT = `
uniform vec2 phase;
uniform float cells;
in vec2 place;
out vec4 result;

void main() {
  vec2 cell = phase + cells * place, perPixel = fwidth(cell);
  vec2 line = max(1.0 - abs(fract(cell + 0.5) - 0.5) / perPixel, 0.0) * (1.0 - smoothstep(0.05, 0.3, perPixel));
  result = vec4(0.55, 0.68, 0.85, 1.0) * (0.03 + 0.2 * max(line.x, line.y)) * (1.0 - smoothstep(0.3, 1.0, length(place)));
}`;

/** @type {(scene: Scene) => number} */
const radiusOf = ({ survey }) => (survey ? Math.max(norm(sub(survey.high, survey.low)), 1) : 6);

/** The edge of a cell in metres: a power of ten. @param {Scene} scene */
export const cellOf = (scene) => 10 ** Math.floor(Math.log10(radiusOf(scene) / 3));

export class GridLayer {
  #gl;
  #program;

  /** @param {WebGL2RenderingContext} gl */
  constructor(gl) {
    this.#gl = gl;
    this.#program = new Program(gl, VERTEX, FRAGMENT);
  }

  /**
   * @param {Scene} scene
   * @param {Camera} camera
   */
  draw(scene, camera) {
    if (!scene.show.grid) return;
    const { survey, levelAxes } = scene;
    const [radius, cell] = [radiusOf(scene), cellOf(scene)];
    const [x, y] = survey ? mix(survey.low, survey.high, 0.5) : [0, 0];
    const centre = rotate(levelAxes, [x, y, survey ? survey.low[2] - radius / 200 : 0]);
    this.#program.use(camera);
    this.#program.set({
      centre: sub(centre, camera.eye.origin),
      mapFromLevel: levelAxes.flat(),
      radius,
      cells: radius / cell,
      phase: [(x / cell) % 1, (y / cell) % 1],
    });
    this.#gl.drawArrays(this.#gl.TRIANGLE_STRIP, 0, 4);
  }
}
