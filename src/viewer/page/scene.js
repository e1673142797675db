// All that is drawn: what the daemon sent, and how the user wants to see it. It knows nothing of WebGL or the DOM.

import { dot } from "./math.js";
import { Atlas } from "./map/atlas.js";
import { pick } from "./map/pick.js";
import { survey } from "./map/survey.js";
import { Trajectory } from "./map/trajectory.js";
import { guessUp, LEVEL_AXES } from "./map/up.js";

/** @import {Grid, Status} from "./link/messages.js" */
/** @import {Ray} from "./map/pick.js" */
/** @import {Survey} from "./map/survey.js" */
/** @import {Vec} from "./math.js" */

export const COLORINGS = ["texture", "height", "normal", "submap"];

export class Scene {
  atlas = new Atlas();
  trajectory = new Trajectory();
  /** @type {Status["sensors"]} */
  sensors = new Map();
  /** @type {Survey | null} */
  survey = null;
  /** The ends of the ruler, in the map's frame. @type {Vec[]} */
  ruler = [];
  /** A cut through the distance field. @type {Grid | null} */
  slice = null;
  coloring = COLORINGS[0];
  /** A key of `LEVEL_AXES`, or "auto". */
  upChoice = "auto";
  upGuess = "+z";
  /** Nothing above this height is drawn. */
  cut = Infinity;
  show = { trajectory: true, grid: true, backs: false, slice: false };
  #surveyed = false;

  get levelAxes() {
    return LEVEL_AXES[this.upChoice] ?? LEVEL_AXES[this.upGuess];
  }

  /** By sensor, the tracks that do not end in an earlier coordinate frame. */
  get presentTracks() {
    const { atlas, trajectory } = this;
    return [...trajectory.tracks].filter(
      ([, { last }]) => (atlas.resolve(last.submap)?.frame ?? Infinity) >= atlas.presentFrame,
    );
  }

  /** The sensor that the views follow: the first that has a pose. */
  get lead() {
    return this.presentTracks.at(0)?.[1];
  }

  /** Whether a sensor is a laser, which has no vertical field of view and no optical axes. @param {string} name */
  isLaser(name) {
    return this.sensors.get(name)?.vertical === 0;
  }

  /** Notes that the mesh or the up axis has changed. */
  touch() {
    this.#surveyed = false;
  }

  /**
   * Brings what is derived up to date, or nearer to it. Returns whether there is more to do.
   * @param {number} milliseconds What it may spend on packing groups.
   */
  update(milliseconds) {
    const cameras = this.presentTracks.filter(([name]) => this.sensors.get(name)?.vertical).map(([, track]) => track);
    const guess = this.lead ? guessUp(cameras) : this.upGuess;
    if (this.#surveyed && guess === this.upGuess) return false;
    this.upGuess = guess;
    this.atlas.pack(milliseconds);
    this.survey = survey(this.atlas, this.levelAxes);
    this.#surveyed = this.atlas.settled;
    return !this.#surveyed;
  }

  /** The nearest point along a ray that is drawn. @param {Ray} ray */
  pick(ray) {
    const up = this.levelAxes[2];
    return pick(this.atlas, ray, (point, front) => (front || this.show.backs) && dot(point, up) <= this.cut);
  }
}
