// The eye. It circles a target in the level frame; input moves a goal, and the eye glides after it.

import { add, clamp, cross, dot, mix, norm, rotate, scale, sub, unrotate } from "../math.js";

/** @import {Vec} from "../math.js" */
/** @import {Scene} from "../scene.js" */
/** @typedef {{target: Vec, yaw: number, pitch: number, distance: number}} Stance Positive pitch looks down. */

/** For each view, the tangent of half the vertical field, and the pitch that it starts with. */
const VIEWS = {
  orbit: { tangent: 0.3, pitch: 0.78 },
  follow: { tangent: 0.5, pitch: 0.5 },
  top: { tangent: 0.14, pitch: Math.PI / 2 },
};
/** @typedef {keyof typeof VIEWS} View */

const GLIDE_MS = 110;
const [NEAREST, FARTHEST] = [0.05, 50_000];
/** How far behind the sensor the eye follows: so many metres or so many voxels, whichever is more. */
const [FOLLOW_METRES, FOLLOW_VOXELS] = [2.5, 125];
/** The share of the canvas that a fitted map spans. */
const FILL = 0.84;
/** The orbit starts this far to the side of the first pose, which shows depth better than a view from behind. */
const ASIDE = 0.5;

export class Camera {
  /** @type {View} */
  view = "orbit";
  /** In CSS pixels. */
  size = { width: 1, height: 1 };
  /** The CSS pixels at the canvas's bottom that the toolbar covers. */
  covered = 0;
  /** In the map's frame: the eye, and its axes right, up and back. */
  eye = { origin: [0, 0, 0], axes: axesOf({ yaw: 0, pitch: 0 }) };
  /** @type {Stance} */
  #goal = { target: [0, 0, 0], yaw: ASIDE, pitch: VIEWS.orbit.pitch, distance: 10 };
  #stance = { ...this.#goal };
  /** Until the user takes over, the whole map is kept in view. */
  #fitting = true;
  #followYaw = 0;
  #scene;

  /** @param {Scene} scene */
  constructor(scene) {
    this.#scene = scene;
  }

  /** The tangents of half the horizontal and of half the vertical field. */
  get tangents() {
    const { tangent } = VIEWS[this.view];
    return [(tangent * this.size.width) / this.size.height, tangent];
  }

  get distance() {
    return this.#stance.distance;
  }

  /** Changes to a view, or goes back to how it starts. @param {View} view */
  setView(view) {
    [this.view, this.#fitting, this.#followYaw] = [view, true, 0];
    this.#goal.pitch = VIEWS[view].pitch;
  }

  /**
   * Turns the map as a drag by so many pixels does.
   * @param {number} dx
   * @param {number} dy
   */
  turn(dx, dy) {
    const perPixel = Math.PI / this.size.height;
    this.#goal.yaw -= dx * perPixel;
    this.#followYaw -= dx * perPixel;
    if (this.view !== "top") this.#goal.pitch = clamp(this.#goal.pitch + dy * perPixel, -Math.PI / 2, Math.PI / 2);
    this.#fitting = false;
  }

  /**
   * Drags the target by so many pixels.
   * @param {number} dx
   * @param {number} dy
   */
  pan(dx, dy) {
    const perPixel = (2 * this.tangents[1] * this.#goal.distance) / this.size.height;
    this.#aim(add(this.#goal.target, rotate(axesOf(this.#goal), [-dx, dy, 0]), perPixel));
  }

  /** @param {number} factor Above 1 moves away. */
  zoom(factor) {
    this.#goal.distance = clamp(this.#goal.distance * factor, NEAREST, FARTHEST);
    this.#fitting = false;
  }

  /** @param {Vec} point In the map's frame. */
  centre(point) {
    this.#aim(unrotate(this.#scene.levelAxes, point));
  }

  /** Moves the eye on, and returns whether it has further to go. @param {number} milliseconds */
  update(milliseconds) {
    if (this.view === "follow") this.#follow();
    else if (this.#fitting) this.#fit();
    const [from, to] = [this.#stance, this.#goal];
    const turn = to.yaw - from.yaw - 2 * Math.PI * Math.round((to.yaw - from.yaw) / (2 * Math.PI));
    const shift = norm(sub(to.target, from.target)) / to.distance;
    const gap = shift + Math.hypot(turn, to.pitch - from.pitch, Math.log(to.distance / from.distance));
    // A glide from afar, as from the origin to a map in UTM coordinates, would show nothing.
    const share = gap < 1e-3 || shift > 20 ? 1 : 1 - Math.exp(-milliseconds / GLIDE_MS);
    const stance = (this.#stance = {
      target: mix(from.target, to.target, share),
      yaw: from.yaw + share * turn,
      pitch: from.pitch + share * (to.pitch - from.pitch),
      distance: from.distance * (to.distance / from.distance) ** share,
    });
    const { levelAxes } = this.#scene;
    const axes = axesOf(stance).map((axis) => rotate(levelAxes, axis));
    this.eye = { axes, origin: add(rotate(levelAxes, stance.target), axes[2], stance.distance) };
    return share < 1;
  }

  /** Column by column, the matrix from a point's offset from the eye to clip space. There is no far plane. */
  clipFromOffset() {
    const [[right, up, back], [wide, high], near] = [this.eye.axes, this.tangents, this.distance / 50];
    return [...[0, 1, 2].flatMap((k) => [right[k] / wide, up[k] / high, -back[k], -back[k]]), 0, 0, -2 * near, 0];
  }

  /**
   * Whether any of a ball may be in view.
   * @param {Vec} centre
   * @param {number} radius
   */
  sees(centre, radius) {
    const seen = unrotate(this.eye.axes, sub(centre, this.eye.origin));
    return this.tangents.every((tangent, k) => Math.abs(seen[k]) + tangent * seen[2] < radius * Math.hypot(1, tangent));
  }

  /** The pixel that shows a point of the map; null if the point is behind the eye. @param {Vec} point */
  pixelOf(point) {
    const [x, y, z] = unrotate(this.eye.axes, sub(point, this.eye.origin));
    const focal = this.size.height / 2 / this.tangents[1];
    return z < 0 ? { x: this.size.width / 2 - (focal * x) / z, y: this.size.height / 2 + (focal * y) / z } : null;
  }

  /** @param {{x: number, y: number}} pixel */
  rayThrough({ x, y }) {
    const { width, height } = this.size;
    const direction = rotate(this.eye.axes, [x - width / 2, height / 2 - y, -height / 2 / this.tangents[1]]);
    return { origin: this.eye.origin, direction: scale(direction, 1 / norm(direction)) };
  }

  /** @param {Vec} target */
  #aim(target) {
    if (this.view === "follow") this.view = "orbit";
    [this.#goal.target, this.#fitting] = [target, false];
  }

  #follow() {
    const { lead, atlas, levelAxes } = this.#scene;
    if (!lead) return;
    const { origin, axes } = lead.sceneFromSensor(atlas);
    this.#goal.target = unrotate(levelAxes, origin);
    this.#goal.yaw = this.#heading(axes) + this.#followYaw;
    const voxel = atlas.resolve(lead.last.submap)?.voxel ?? 0;
    if (this.#fitting) this.#goal.distance = Math.max(FOLLOW_METRES, FOLLOW_VOXELS * voxel);
  }

  /** Backs away until each side of the field of view clears every point. */
  #fit() {
    const { survey, lead, atlas, levelAxes, robots, placedRobots } = this.#scene;
    // A station's frames are set out along the level axes.
    this.#goal.yaw =
      this.view === "top" ? 0 : ASIDE + (lead && !robots ? this.#heading(lead.first.mapFromSensor.axes) : 0);
    if (!survey) return;
    const [middle, axes] = [mix(survey.low, survey.high, 0.5), axesOf(this.#goal)];
    const poses = [...(lead ? [lead.sceneFromSensor(atlas)] : []), ...placedRobots.map((it) => it.sceneFromSensor)];
    const sensors = poses.map(({ origin }) => unrotate(levelAxes, origin));
    const seen = [...survey.points, ...sensors].map((point) => unrotate(axes, sub(point, middle)));
    const below = clamp(1 - (2 * this.covered) / this.size.height, 0.2, FILL);
    const sides = this.tangents.map((tangent, k) =>
      [-1, 1].map((side) => {
        const slope = tangent * (k === 1 && side < 0 ? below : FILL);
        return { slope, reach: Math.max(...seen.map((p) => side * p[k] + slope * p[2])) };
      }),
    );
    const needed = sides.map(([low, high]) => (low.reach + high.reach) / (low.slope + high.slope));
    const distance = clamp(Math.max(...needed), 10 * NEAREST, FARTHEST);
    const shifts = sides.map(([low, high]) => (high.reach - low.reach - (high.slope - low.slope) * distance) / 2);
    Object.assign(this.#goal, { target: add(middle, rotate(axes, [...shifts, 0])), distance });
  }

  /** The yaw that looks the same way as the lead sensor. @param {Vec[]} sensorAxes */
  #heading([x]) {
    const { lead, levelAxes } = this.#scene;
    // A camera's x points right, and stays level however steeply it looks down. A laser's points ahead.
    const right = lead && this.#scene.isLaser(lead.first.sensor) ? cross(x, levelAxes[2]) : x;
    return Math.atan2(dot(right, levelAxes[1]), dot(right, levelAxes[0]));
  }
}

/** Right, up and back, in the level frame. @param {{yaw: number, pitch: number}} stance */
function axesOf({ yaw, pitch }) {
  const right = [Math.cos(yaw), Math.sin(yaw), 0];
  const back = [Math.sin(yaw) * Math.cos(pitch), -Math.cos(yaw) * Math.cos(pitch), Math.sin(pitch)];
  return [right, cross(back, right), back];
}
