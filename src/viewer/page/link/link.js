// Keeps the mesh stream, the pose stream and the status poll going, whatever happens to the daemon or the network.

import { call, codeOf, textOf, UNAUTHENTICATED } from "./grpc.js";
import * as messages from "./messages.js";
import { Rates } from "./rates.js";

/** @import {CallOptions} from "./grpc.js" */
/**
 * @typedef {object} Listener
 * @property {(delta: messages.MeshDelta) => void} onDelta If it throws, the mesh is fetched afresh.
 * @property {(batch: messages.PoseBatch) => void} onPoses
 * @property {(status: messages.Status) => void} onStatus
 * @property {() => void} onLocked The daemon wants a token, or another one.
 * @property {() => number} triangles How many the page holds.
 */

const POLL_MS = 1000;
const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 5000;
const STALE_MS = 4000;
/** After this long without a byte, a call that should have had one counts as dead. */
const DEAD_MS = 10_000;
const TOKEN_KEY = "voxeld.token";

export class Link {
  /** @type {messages.Status | null} */
  status = null;
  rates = new Rates();
  /** Why the last call failed. */
  problem = "";
  locked = false;
  token = sessionStorage.getItem(TOKEN_KEY) ?? "";
  #listener;
  #session = new AbortController();
  /** Ends the pose stream, once that has begun. @type {AbortController | null} */
  #poses = null;
  #cursor = new Uint8Array();
  #streaming = false;
  #caughtUp = false;
  #bytes = 0;
  #statusAt = 0;
  #meshBytesAt = 0;
  /** The last time at which the page was known to be up to date, if ever. */
  #currentAt = NaN;

  /** @param {Listener} listener */
  constructor(listener) {
    this.#listener = listener;
  }

  /** Starts all calls, or starts them again. The mesh resumes from its cursor. */
  open() {
    this.close();
    this.#session = new AbortController();
    const { signal } = this.#session;
    [this.locked, this.#meshBytesAt] = [false, performance.now()];
    this.#keep(signal, (options) => this.#watchMesh(options));
    this.#poll(signal);
  }

  close() {
    this.#session.abort();
    this.#poses?.abort();
    this.#poses = null;
    this.#streaming = false;
  }

  /** @param {string} token */
  useToken(token) {
    sessionStorage.setItem(TOKEN_KEY, (this.token = token));
    this.open();
  }

  /** @returns {"locked" | "connecting" | "stale" | "loading" | "current"} */
  get state() {
    if (this.locked) return "locked";
    if (this.#streaming && performance.now() - Math.max(this.#statusAt, this.#meshBytesAt) < STALE_MS) {
      return this.#caughtUp ? "current" : "loading";
    }
    return Number.isNaN(this.#currentAt) ? "connecting" : "stale";
  }

  /** The seconds since the page was last known to be up to date. */
  get age() {
    return (performance.now() - this.#currentAt) / 1000;
  }

  /**
   * Makes a call that is answered with the status.
   * @param {"GetStatus" | "Pause" | "Resume" | "Reset"} method
   * @param {AbortSignal} [signal]
   */
  async ask(method, signal) {
    const timeout = AbortSignal.timeout(DEAD_MS);
    for await (const answer of this.#call(method, { signal: signal ? AbortSignal.any([signal, timeout]) : timeout })) {
      this.status = messages.status(answer);
      this.#statusAt = performance.now();
      if (this.#streaming) this.#currentAt = this.#statusAt;
      this.rates.add(this.status, this.#bytes);
      this.#listener.onStatus(this.status);
    }
  }

  /** The distance field in a box. @param {Parameters<typeof messages.gridRequest>[0]} box */
  async block(box) {
    return messages.grid(await this.#get("GetBlock", messages.gridRequest(box)));
  }

  async graph() {
    return messages.graph(await this.#get("GetGraph"));
  }

  async previews() {
    return messages.previews(await this.#get("GetPreviews"));
  }

  /**
   * The map as a PLY file. Of a station's it is the joined part, as the others would lie on top of that.
   * @param {(bytes: number) => void} onProgress
   */
  async exportMesh(onProgress) {
    const request = messages.exportRequest(this.status?.robots ? this.status.backend?.frame : undefined);
    const parts = [];
    let bytes = 0;
    for await (const answer of this.#call("ExportMesh", { request })) {
      const part = new Blob([messages.fileChunk(answer).slice()]);
      parts.push(part);
      onProgress((bytes += part.size));
    }
    return new Blob(parts, { type: "application/octet-stream" });
  }

  /**
   * Makes a call that has one answer.
   * @param {string} method
   * @param {Uint8Array} [request]
   */
  async #get(method, request) {
    let answer;
    for await (const each of this.#call(method, { request, signal: AbortSignal.timeout(DEAD_MS) })) answer = each;
    if (!answer) throw new Error(`${method} has no answer`);
    return answer;
  }

  /**
   * @param {string} method
   * @param {CallOptions} options
   */
  #call(method, options) {
    const onBytes = (/** @type {number} */ count) => {
      this.#bytes += count;
      options.onBytes?.(count);
    };
    return call(method, { ...options, token: this.token, onBytes });
  }

  /** @param {CallOptions} options */
  async #watchMesh(options) {
    const request = messages.watchMeshRequest(this.#cursor);
    const onBytes = () => (this.#meshBytesAt = performance.now());
    this.#caughtUp = false;
    try {
      for await (const answer of this.#call("WatchMesh", { ...options, request, onBytes })) {
        this.#cursor = new Uint8Array();
        const delta = messages.meshDelta(answer);
        this.#listener.onDelta(delta);
        this.#cursor = delta.cursor;
        if (delta.reset || !this.#poses) this.#restartPoses();
        this.#caughtUp = delta.caughtUp || (this.#caughtUp && !delta.reset);
        [this.#streaming, this.#currentAt, this.problem] = [true, performance.now(), ""];
      }
    } finally {
      this.#streaming = false;
    }
  }

  /** A mesh that starts afresh tells of no earlier merge, so poses from before it may name submaps that never come. */
  #restartPoses() {
    this.#poses?.abort();
    this.#poses = new AbortController();
    this.#keep(AbortSignal.any([this.#session.signal, this.#poses.signal]), (options) => this.#watchPoses(options));
  }

  /** @param {CallOptions} options */
  async #watchPoses(options) {
    // Poses have no cursor, so each stream starts from the first.
    const onOpen = () => this.#listener.onPoses({ reset: true, poses: [] });
    for await (const answer of this.#call("WatchPoses", {
      ...options,
      request: messages.poseHistoryRequest(),
      onOpen,
    })) {
      options.signal?.throwIfAborted();
      this.#listener.onPoses(messages.poseBatch(answer));
    }
  }

  /**
   * Runs a stream again each time that it ends, at growing intervals while it ends early.
   * @param {AbortSignal} session
   * @param {(options: CallOptions) => Promise<void>} watch
   */
  async #keep(session, watch) {
    for (let wait = FIRST_RETRY_MS; !session.aborted; wait = Math.min(2 * wait, LAST_RETRY_MS)) {
      const [attempt, began] = [new AbortController(), performance.now()];
      await watch({ signal: AbortSignal.any([session, attempt.signal]) }).catch((error) => this.#fail(session, error));
      attempt.abort();
      if (performance.now() - began > LAST_RETRY_MS) wait = FIRST_RETRY_MS;
      await sleep(wait * (0.75 + Math.random() / 4));
    }
  }

  /** @param {AbortSignal} session */
  async #poll(session) {
    while (!session.aborted) {
      await this.ask("GetStatus", session).catch((error) => this.#fail(session, error));
      // A connection that a radio or a router dropped never ends; it only stays silent while the map moves on.
      const now = performance.now();
      const doubtful = now - this.#statusAt > DEAD_MS || this.status?.triangles !== this.#listener.triangles();
      if (!session.aborted && doubtful && now - this.#meshBytesAt > DEAD_MS) this.open();
      await sleep(POLL_MS);
    }
  }

  /**
   * @param {AbortSignal} session
   * @param {unknown} error
   */
  #fail(session, error) {
    if (session.aborted) return;
    this.problem = textOf(error);
    if (codeOf(error) !== UNAUTHENTICATED) return;
    this.close();
    this.locked = true;
    this.#listener.onLocked();
  }
}

/** @type {(ms: number) => Promise<void>} */
const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));
