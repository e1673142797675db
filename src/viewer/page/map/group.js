// A cube of patches that is packed, uploaded and drawn as one.

import { add, mix, norm, scale, sub } from "../math.js";
import { BRICK_STEPS, VOXEL_STEPS } from "./patch.js";

/** @import {Vec} from "../math.js" */
/** @import {Patch} from "./patch.js" */
/** @import {Submap} from "./submap.js" */
/**
 * @typedef {object} Packed No array is changed once made, so its identity tells whether an upload is out of date.
 * @property {Vec} origin In the submap's frame.
 * @property {Float32Array} positions In metres from `origin`, with corrections applied.
 * @property {Int8Array} normals Four bytes a vertex. Corrections turn them too little to see, and are left out.
 * @property {Uint8Array} colors Four bytes a vertex.
 * @property {Uint32Array} indices
 * @property {Vec} centre Of a ball round all vertices, in the submap's frame.
 * @property {number} radius
 */

/** Bricks along a group's edge. A wall across it has 32,768 triangles: few draw calls, yet a quick repack. */
export const GROUP_BRICKS = 16;

export class Group {
  /** @type {Map<number, {offset: Vec, patch: Patch}>} */
  patches = new Map();
  /** @type {Packed | null} */
  packed = null;
  /** The patches as one mesh, before corrections. @type {ReturnType<typeof weld> | null} */
  #fused = null;

  /**
   * @param {Submap} submap
   * @param {number} level
   * @param {Vec} corner Its first brick.
   */
  constructor(submap, level, corner) {
    this.submap = submap;
    this.level = level;
    this.corner = corner;
  }

  /**
   * The metres by which it counts as further from the eye than it is. Submaps overlap, and a coarse copy of a
   * surface should not cover a fine one.
   */
  get setback() {
    return 1.5 * this.submap.voxel * (2 ** this.level - 1);
  }

  /**
   * Replaces or removes a patch, and returns the triangles gained.
   * @param {Vec} brick
   * @param {Patch | null} patch
   */
  set(brick, patch) {
    const within = sub(brick, this.corner);
    const key = (within[0] * GROUP_BRICKS + within[1]) * GROUP_BRICKS + within[2];
    const before = this.patches.get(key)?.patch.indices.length ?? 0;
    this.#fused = null;
    if (patch) this.patches.set(key, { offset: scale(within, BRICK_STEPS), patch });
    else this.patches.delete(key);
    return ((patch?.indices.length ?? 0) - before) / 3;
  }

  pack() {
    const step = (this.submap.voxel * 2 ** this.level) / VOXEL_STEPS;
    const origin = scale(this.corner, BRICK_STEPS * step);
    this.#fused ??= weld([...this.patches.values()], step);
    const positions = this.submap.corrected(this.#fused.positions, origin);
    const [low, high] = bounds(positions);
    const [centre, radius] = [add(origin, mix(low, high, 0.5)), norm(sub(high, low)) / 2];
    this.packed = { ...this.#fused, origin, positions, centre, radius };
  }
}

/**
 * Joins patches into one mesh. Vertices that coincide become one, so that shading shows no seam between bricks.
 * @param {{offset: Vec, patch: Patch}[]} patches
 * @param {number} step In metres.
 */
function weld(patches, step) {
  const most = patches.reduce((sum, { patch }) => sum + patch.positions.length / 3, 0);
  const indices = new Uint32Array(patches.reduce((sum, { patch }) => sum + patch.indices.length, 0));
  const [steps, colors] = [new Int32Array(3 * most), new Uint8Array(4 * most)];
  // Open addressing; a slot holds a vertex's number plus one.
  const shift = Math.clz32(2 * most + 1);
  const slots = new Int32Array(2 ** (32 - shift));
  let [count, corner] = [0, 0];
  for (const { offset, patch } of patches) {
    for (let i = 0; i < patch.positions.length; i += 3) {
      const x = offset[0] + patch.positions[i];
      const y = offset[1] + patch.positions[i + 1];
      const z = offset[2] + patch.positions[i + 2];
      let slot = (Math.imul(x, 0x9e3779b1) + Math.imul(y, 0x85ebca6b) + Math.imul(z, 0xc2b2ae35)) >>> shift;
      for (; slots[slot] !== 0; slot = (slot + 1) & (slots.length - 1)) {
        const at = 3 * (slots[slot] - 1);
        if (steps[at] === x && steps[at + 1] === y && steps[at + 2] === z) break;
      }
      if (slots[slot] === 0) {
        steps[3 * count] = x;
        steps[3 * count + 1] = y;
        steps[3 * count + 2] = z;
        for (let channel = 0; channel < 3; channel++) colors[4 * count + channel] = patch.colors[i + channel];
        slots[slot] = ++count;
      }
      weldedFromOwn[i / 3] = slots[slot] - 1;
    }
    for (let i = 0; i < patch.indices.length; i++) indices[corner++] = weldedFromOwn[patch.indices[i]];
  }
  const positions = new Float32Array(3 * count);
  for (let i = 0; i < positions.length; i++) positions[i] = steps[i] * step;
  return { positions, normals: normalsOf(positions, indices), colors: colors.slice(0, 4 * count), indices };
}

const weldedFromOwn = new Uint32Array(0xffff);

/**
 * The mean normal of the triangles round each vertex, weighted by area.
 * @param {Float32Array} p
 * @param {Uint32Array} indices
 */
function normalsOf(p, indices) {
  const sums = new Float32Array(p.length);
  for (let i = 0; i < indices.length; i += 3) {
    const a = 3 * indices[i];
    const b = 3 * indices[i + 1];
    const c = 3 * indices[i + 2];
    for (let axis = 0, u = 1, v = 2; axis < 3; u = v, v = axis++) {
      const area = (p[b + u] - p[a + u]) * (p[c + v] - p[a + v]) - (p[b + v] - p[a + v]) * (p[c + u] - p[a + u]);
      sums[a + axis] += area;
      sums[b + axis] += area;
      sums[c + axis] += area;
    }
  }
  const normals = new Int8Array((4 * p.length) / 3);
  for (let i = 0, out = 0; i < p.length; i += 3, out += 4) {
    const factor = 127 / (Math.sqrt(sums[i] ** 2 + sums[i + 1] ** 2 + sums[i + 2] ** 2) || 1);
    for (let axis = 0; axis < 3; axis++) normals[out + axis] = sums[i + axis] * factor;
  }
  return normals;
}

/** @param {Float32Array} positions */
function bounds(positions) {
  const [low, high] = [Array(3).fill(Infinity), Array(3).fill(-Infinity)];
  for (let axis = 0; axis < 3; axis++) {
    for (let i = axis; i < positions.length; i += 3) {
      if (positions[i] < low[axis]) low[axis] = positions[i];
      if (positions[i] > high[axis]) high[axis] = positions[i];
    }
  }
  return [low, high];
}
