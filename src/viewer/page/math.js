// Vectors and rigid transforms in double precision. Only differences of nearby points may go to the GPU.

/** @typedef {number[]} Vec x, y and z. */
/** @typedef {{axes: Vec[], origin: Vec}} Pose `aFromB`: the axes and the origin of frame b, in frame a. */

/** @type {Pose} */
export const IDENTITY = poseOf([0, 0, 0], [0, 0, 0, 1]);

/** @type {(a: Vec, b: Vec, factor?: number) => Vec} `a + factor * b` */
export const add = (a, b, factor = 1) => [a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]];
/** @type {(a: Vec, b: Vec) => Vec} */
export const sub = (a, b) => add(a, b, -1);
/** @type {(a: Vec, factor: number) => Vec} */
export const scale = (a, factor) => [a[0] * factor, a[1] * factor, a[2] * factor];
/** @type {(a: Vec, b: Vec) => number} */
export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
/** @type {(a: Vec, b: Vec) => Vec} */
export const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
/** @type {(a: Vec) => number} */
export const norm = (a) => Math.sqrt(dot(a, a));
/** @type {(a: Vec, b: Vec, share: number) => Vec} */
export const mix = (a, b, share) => add(a, sub(b, a), share);
/** @type {(value: number, low: number, high: number) => number} */
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** @type {(axes: Vec[], v: Vec) => Vec} */
export const rotate = (axes, v) => add(add(scale(axes[0], v[0]), axes[1], v[1]), axes[2], v[2]);
/** @type {(axes: Vec[], v: Vec) => Vec} */
export const unrotate = (axes, v) => [dot(axes[0], v), dot(axes[1], v), dot(axes[2], v)];
/** @type {(aFromB: Pose, inB: Vec) => Vec} */
export const transform = (aFromB, inB) => add(rotate(aFromB.axes, inB), aFromB.origin);
/** @type {(aFromB: Pose, inA: Vec) => Vec} */
export const untransform = (aFromB, inA) => unrotate(aFromB.axes, sub(inA, aFromB.origin));

/** @type {(aFromB: Pose, bFromC: Pose) => Pose} */
export const compose = (aFromB, bFromC) => ({
  axes: bFromC.axes.map((axis) => rotate(aFromB.axes, axis)),
  origin: transform(aFromB, bFromC.origin),
});

/** @type {(pose: Pose, by: Vec) => Pose} */
export const shifted = ({ axes, origin }, by) => ({ axes, origin: add(origin, by) });

/** @type {(aFromB: Pose) => Pose} */
export const invert = (aFromB) => ({
  axes: IDENTITY.axes.map((axis) => unrotate(aFromB.axes, axis)),
  origin: untransform(aFromB, [0, 0, 0]),
});

/**
 * @param {Vec} origin
 * @param {number[]} quaternion x, y, z and w, of any length. All zeros mean no rotation.
 * @returns {Pose}
 */
export function poseOf(origin, [x, y, z, w]) {
  const s = 2 / (x * x + y * y + z * z + w * w || 1);
  const axes = [
    [1 - s * (y * y + z * z), s * (x * y + z * w), s * (x * z - y * w)],
    [s * (x * y - z * w), 1 - s * (x * x + z * z), s * (y * z + x * w)],
    [s * (x * z + y * w), s * (y * z - x * w), 1 - s * (x * x + y * y)],
  ];
  return { axes, origin };
}
