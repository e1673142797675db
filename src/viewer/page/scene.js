// All that is drawn: what the daemon sent, and how the user wants to see it. It knows nothing of WebGL or the DOM.

import { dot, shifted } from "./math.js";
import { Atlas } from "./map/atlas.js";
import { Layout } from "./map/layout.js";
import { pick } from "./map/pick.js";
import { survey } from "./map/survey.js";
import { Trajectory } from "./map/trajectory.js";
import { guessUp, LEVEL_AXES } from "./map/up.js";

/** @import {Graph, Grid, Preview, Status} from "./link/messages.js" */
/** @import {Ray} from "./map/pick.js" */
/** @import {Survey} from "./map/survey.js" */
/** @import {Vec} from "./math.js" */

export const COLORINGS = ["texture", "height", "normal", "submap", "robot"];

export class Scene {
  atlas = new Atlas();
  trajectory = new Trajectory();
  /** @type {Status["sensors"]} */
  sensors = new Map();
  /** Null except at a station. @type {Status["robots"]} */
  robots = null;
  /** @type {Preview[]} */
  previews = [];
  /** @type {Graph | null} */
  graph = null;
  /** At a station, where each coordinate frame is drawn. Elsewhere the scene's frame is the map's. */
  layout = new Layout();
  /** @type {Survey | null} */
  survey = null;
  /** The ends of the ruler. @type {Vec[]} */
  ruler = [];
  /** A cut through the distance field. @type {Grid | null} */
  slice = null;
  coloring = COLORINGS[0];
  /** A key of `LEVEL_AXES`, or "auto". */
  upChoice = "auto";
  upGuess = "+z";
  /** Nothing above this height is drawn. */
  cut = Infinity;
  show = { trajectory: true, grid: true, backs: false, slice: false, graph: false, previews: true };
  #surveyed = false;

  get levelAxes() {
    return LEVEL_AXES[this.upChoice] ?? LEVEL_AXES[this.upGuess];
  }

  /** The tracks that do not end in another coordinate frame than the present one. */
  get presentTracks() {
    const { presentFrame } = this.atlas;
    return [...this.trajectory.tracks.values()].filter(
      ({ last }) => (this.atlas.resolve(last.submap)?.frame ?? presentFrame) === presentFrame,
    );
  }

  /** The robots of a station whose present pose can be drawn. */
  get placedRobots() {
    return (this.robots ?? []).flatMap((robot) => {
      const offset = this.atlas.offsetOf(robot.frame);
      return offset && robot.mapFromSensor ? [{ robot, sceneFromSensor: shifted(robot.mapFromSensor, offset) }] : [];
    });
  }

  /** The sensor that the views follow: the first that has a pose. */
  get lead() {
    return this.presentTracks.at(0);
  }

  /** Whether a sensor is a laser, which has no vertical field of view and no optical axes. @param {string} name */
  isLaser(name) {
    return this.sensors.get(name)?.vertical === 0;
  }

  /** Returns whether that changes what is drawn. @param {Status} status */
  setStatus({ sensors, robots, backend }) {
    const layout = () => `${this.atlas.presentFrame} ${!this.robots}`;
    const marks = () =>
      JSON.stringify([
        [...this.sensors],
        this.robots?.map((it) => [it.name, it.connected, it.frame, it.mapFromSensor]),
      ]);
    const before = [layout(), marks()];
    [this.sensors, this.robots, this.atlas.daemonFrame] = [sensors, robots, backend?.frame ?? NaN];
    if (!robots && this.coloring === "robot") this.coloring = COLORINGS[0];
    if (layout() !== before[0]) this.touch();
    return layout() !== before[0] || marks() !== before[1];
  }

  /** Notes that the mesh, the previews or the up axis has changed. */
  touch() {
    this.#surveyed = false;
  }

  /**
   * Brings what is derived up to date, or nearer to it. Returns whether there is more to do.
   * @param {number} milliseconds What it may spend on packing groups.
   */
  update(milliseconds) {
    const cameras = this.presentTracks.filter(({ last }) => this.sensors.get(last.sensor)?.vertical);
    const guess = this.lead ? guessUp(cameras) : this.upGuess;
    if (this.#surveyed && guess === this.upGuess) return false;
    this.upGuess = guess;
    this.atlas.pack(milliseconds);
    const { offsets } = this.layout;
    if (this.robots) this.layout.update(this);
    if (this.layout.offsets !== offsets) this.ruler = [];
    this.atlas.setOffsets(this.robots && this.layout.offsets);
    this.survey = this.robots ? this.layout.survey : survey(this.atlas, this.levelAxes);
    this.#surveyed = this.atlas.settled;
    return !this.#surveyed;
  }

  /** The nearest point along a ray that is drawn. @param {Ray} ray */
  pick(ray) {
    const up = this.levelAxes[2];
    return pick(this.atlas, ray, (point, front) => (front || this.show.backs) && dot(point, up) <= this.cut);
  }
}
