// The mesh: one draw call for each group in view, and one upload for each group that changed.

import { robotColor, submapColor } from "../../colors.js";
import { dot, rotate, sub, transform, unrotate } from "../../math.js";
import { COLORINGS } from "../../scene.js";
import { Program } from "../program.js";

/** @import {Group, Packed} from "../../map/group.js" */
/** @import {Scene} from "../../scene.js" */
/** @import {Camera} from "../camera.js" */
/** @typedef {{layout: WebGLVertexArrayObject, buffers: WebGLBuffer[], packed: Packed | null}} Upload */

const VERTEX = `
layout(location = 0) in vec3 position;
layout(location = 1) in vec3 normal;
layout(location = 2) in vec3 color;
uniform mat3 mapFromSubmap, levelFromMap;
uniform vec3 origin, tint;
uniform int coloring;
uniform vec2 heights;
uniform float faded, setback;
out vec3 albedo, facing;
out float height;

vec3 ramp(float t) {
  vec3 low = mix(vec3(0.23, 0.25, 0.58), vec3(0.13, 0.62, 0.68), smoothstep(-0.1, 0.35, t));
  vec3 high = mix(vec3(0.96, 0.85, 0.42), vec3(0.95, 0.42, 0.33), smoothstep(0.65, 1.1, t));
  return mix(low, high, smoothstep(0.25, 0.7, t));
}

void main() {
  vec3 offset = origin + mapFromSubmap * position;
  gl_Position = clipFromOffset * vec4(offset, 1.0);
  // With no far plane, w - z is a constant, and scaling it moves the vertex along its ray.
  gl_Position.z = mix(gl_Position.w, gl_Position.z, 1.0 / (1.0 + setback / max(length(offset), setback + 1e-6)));
  facing = levelFromMap * (mapFromSubmap * normal);
  height = (levelFromMap * offset).z;
  albedo = coloring == ${COLORINGS.indexOf("height")} ? ramp((height - heights.x) / (heights.y - heights.x))
    : coloring == ${COLORINGS.indexOf("normal")} ? 0.55 + 0.42 * facing
    : coloring == ${COLORINGS.indexOf("submap")} ? tint
    : coloring == ${COLORINGS.indexOf("robot")} ? mix(tint, vec3(0.5), 0.3) * 0.85
    : color;
  albedo = mix(albedo, vec3(0.7 * dot(albedo, vec3(0.3, 0.59, 0.11))), faded);
}`;

const FRAGMENT = `
uniform float cut;
uniform vec3 lamp;
in vec3 albedo, facing;
in float height;
out vec4 result;

void main() {
  float edge = 2.0 * fwidth(height);
  if (height > cut) discard;
  vec3 n = facing / max(length(facing), 1e-6) * (gl_FrontFacing ? 1.0 : -1.0);
  vec3 sky = mix(vec3(0.2, 0.19, 0.2), vec3(0.4, 0.42, 0.46), 0.5 + 0.5 * n.z);
  vec3 light = sky + vec3(0.76, 0.73, 0.68) * max(0.76 * dot(n, lamp) + 0.24, 0.0);
  vec3 paint = gl_FrontFacing ? albedo : mix(albedo, vec3(0.3, 0.34, 0.42), 0.7);
  // The light is linear and the paint is not.
  result = vec4(cut - height < edge ? vec3(0.37, 0.88, 0.8) : paint * pow(light, vec3(1.0 / 2.2)), 1.0);
}`;

/** The lamp moves with the eye, above it and to its left, so that no side of the map is dark. */
const LAMP = [-0.4, 0.4, 0.825];
/** How far submaps of earlier coordinate frames are faded to grey. A station draws them apart instead. */
const FADED = 0.7;

export class SurfaceLayer {
  /** @type {Map<Group, Upload>} */
  #uploads = new Map();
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
    const [gl, groups] = [this.#gl, [...scene.atlas.groups()]];
    this.#keepOnly(new Set(groups.map(({ group }) => group)));
    this.#begin(scene, camera);
    const { presentFrame } = scene.atlas;
    for (const { group, submap, packed } of groups) {
      const { sceneFromSubmap, ordinal, robot, frame } = submap;
      if (!camera.sees(transform(sceneFromSubmap, packed.centre), packed.radius)) continue;
      this.#bind(group, packed);
      this.#program.set({
        origin: sub(transform(sceneFromSubmap, packed.origin), camera.eye.origin),
        mapFromSubmap: sceneFromSubmap.axes.flat(),
        tint: scene.coloring === "robot" ? robotColor(robot) : submapColor(ordinal),
        faded: scene.robots || frame === presentFrame ? 0 : FADED,
        setback: group.setback,
      });
      gl.drawElements(gl.TRIANGLES, packed.indices.length, gl.UNSIGNED_INT, 0);
    }
  }

  /**
   * @param {Scene} scene
   * @param {Camera} camera
   */
  #begin({ levelAxes, survey, coloring, cut, show }, camera) {
    const gl = this.#gl;
    gl.depthMask(true);
    gl.disable(gl.BLEND);
    if (!show.backs) gl.enable(gl.CULL_FACE);
    const eyeHeight = dot(camera.eye.origin, levelAxes[2]);
    const [low, high] = survey ? [survey.low[2], Math.min(survey.high[2], cut)] : [0, 0];
    this.#program.use(camera);
    this.#program.set({
      levelFromMap: [0, 1, 2].flatMap((column) => levelAxes.map((axis) => axis[column])),
      coloring: COLORINGS.indexOf(coloring),
      heights: [low - eyeHeight, Math.max(high, low + 0.1) - eyeHeight],
      cut: Math.min(cut - eyeHeight, 1e30),
      lamp: unrotate(levelAxes, rotate(camera.eye.axes, LAMP)),
    });
  }

  /**
   * @param {Group} group
   * @param {Packed} packed
   */
  #bind(group, packed) {
    const gl = this.#gl;
    let upload = this.#uploads.get(group);
    upload ??= { layout: gl.createVertexArray(), buffers: [0, 1, 2, 3].map(() => gl.createBuffer()), packed: null };
    gl.bindVertexArray(upload.layout);
    if (upload.packed === packed) return;
    this.#uploads.set(group, { ...upload, packed });
    const attributes = [
      { data: packed.positions, type: gl.FLOAT, size: 3 },
      { data: packed.normals, type: gl.BYTE, size: 4 },
      { data: packed.colors, type: gl.UNSIGNED_BYTE, size: 4 },
    ];
    // New corrections change only the positions.
    const onlyBent = upload.packed?.indices === packed.indices;
    for (const [at, { data, type, size }] of attributes.slice(0, onlyBent ? 1 : undefined).entries()) {
      gl.bindBuffer(gl.ARRAY_BUFFER, upload.buffers[at]);
      gl.bufferData(gl.ARRAY_BUFFER, data, gl.STATIC_DRAW);
      gl.enableVertexAttribArray(at);
      gl.vertexAttribPointer(at, size, type, type !== gl.FLOAT, 0, 0);
    }
    if (onlyBent) return;
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, upload.buffers[attributes.length]);
    gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, packed.indices, gl.STATIC_DRAW);
  }

  /** @param {Set<Group>} groups */
  #keepOnly(groups) {
    for (const [group, { layout, buffers }] of this.#uploads) {
      if (groups.has(group)) continue;
      this.#uploads.delete(group);
      this.#gl.deleteVertexArray(layout);
      for (const buffer of buffers) this.#gl.deleteBuffer(buffer);
    }
  }
}
