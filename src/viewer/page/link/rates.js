// Turns the daemon's counters into rates, on the daemon's own clock.

/** @import {Status} from "./messages.js" */

const WINDOW_S = 3;
const HISTORY = 60;

export class Rates {
  /** Frames fused a second at each of the last polls, oldest first. @type {number[]} */
  history = [];
  /** The seconds since the count of fused frames last grew, as far as the page saw. */
  idle = Infinity;
  /** @type {{status: Status, bytes: number}[]} */
  #samples = [];

  /**
   * @param {Status} status
   * @param {number} bytes All that the page has received.
   */
  add(status, bytes) {
    const last = this.#samples.at(-1)?.status;
    if (last && (status.uptime < last.uptime || status.received < last.received)) this.#samples = [];
    else if (last) this.idle = status.integrated > last.integrated ? 0 : this.idle + status.uptime - last.uptime;
    this.#samples.push({ status, bytes });
    while (this.#samples.length > 2 && status.uptime - this.#samples[1].status.uptime >= WINDOW_S)
      this.#samples.shift();
    this.history = [...this.history.slice(1 - HISTORY), this.frames];
  }

  get frames() {
    return this.#of(({ status }) => status.integrated);
  }

  get bytes() {
    return this.#of(({ bytes }) => bytes);
  }

  /** The share of its time that an actor works. @param {string} name */
  load(name) {
    return this.#of(({ status }) => status.actors.find((actor) => actor.name === name)?.busy ?? 0);
  }

  /** @param {(sample: {status: Status, bytes: number}) => number} counter */
  #of(counter) {
    const [first, last] = [this.#samples[0], this.#samples.at(-1)];
    if (!last || last.status.uptime <= first.status.uptime) return 0;
    return Math.max(counter(last) - counter(first), 0) / (last.status.uptime - first.status.uptime);
  }
}
