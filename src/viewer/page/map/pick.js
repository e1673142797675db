// Finds the surface under a pixel, on the same triangles as are drawn.

import { add, cross, dot, norm, sub, unrotate, untransform } from "../math.js";

/** @import {Vec} from "../math.js" */
/** @import {Atlas} from "./atlas.js" */
/** @typedef {{origin: Vec, direction: Vec}} Ray Its direction has unit length. */

/**
 * The nearest point of the mesh along a ray, and the coordinate frame of its submap.
 * @param {Atlas} atlas
 * @param {Ray} ray
 * @param {(point: Vec, front: boolean) => boolean} visible
 */
export function pick(atlas, ray, visible) {
  let nearest = { depth: Infinity, distance: Infinity, frame: 0 };
  for (const { group, submap, packed } of atlas.groups()) {
    const start = untransform(submap.sceneFromSubmap, ray.origin);
    const direction = unrotate(submap.sceneFromSubmap.axes, ray.direction);
    if (norm(cross(sub(packed.centre, start), direction)) > packed.radius) continue;
    const [eye, { positions: p, indices }] = [sub(start, packed.origin), packed];
    const vertex = (/** @type {number} */ at) => [p[3 * at], p[3 * at + 1], p[3 * at + 2]];
    for (let i = 0; i < indices.length; i += 3) {
      const hit = meet(eye, direction, vertex(indices[i]), vertex(indices[i + 1]), vertex(indices[i + 2]));
      if (!hit) continue;
      const { distance, front } = hit;
      const depth = distance + group.setback;
      if (depth < nearest.depth && visible(add(ray.origin, ray.direction, distance), front))
        nearest = { depth, distance, frame: submap.frame };
    }
  }
  return nearest.depth < Infinity
    ? { point: add(ray.origin, ray.direction, nearest.distance), frame: nearest.frame }
    : null;
}

/**
 * Solves `eye + distance * direction = a + u (b - a) + v (c - a)` by Cramer's rule.
 * @param {Vec} eye
 * @param {Vec} direction
 * @param {Vec} a
 * @param {Vec} b
 * @param {Vec} c
 */
function meet(eye, direction, a, b, c) {
  const [ab, ac, fromA] = [sub(b, a), sub(c, a), sub(eye, a)];
  const [normal, swept] = [cross(ab, ac), cross(fromA, direction)];
  const facing = -dot(normal, direction);
  const [u, v, distance] = [dot(ac, swept) / facing, -dot(ab, swept) / facing, dot(fromA, normal) / facing];
  return u >= 0 && v >= 0 && u + v <= 1 && distance > 0 ? { distance, front: facing > 0 } : null;
}
