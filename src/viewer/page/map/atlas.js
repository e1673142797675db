// The page's copy of the daemon's mesh. Deltas are applied at once; groups are packed later, when there is time.

import { compose, IDENTITY, shifted } from "../math.js";
import { Group, GROUP_BRICKS } from "./group.js";
import { decodePatch } from "./patch.js";
import { Submap } from "./submap.js";

/** @import {MeshDelta} from "../link/messages.js" */
/** @import {Pose, Vec} from "../math.js" */
/** @import {Patch} from "./patch.js" */

export class Atlas {
  /** @type {Map<string, Submap>} */
  submaps = new Map();
  /** The coordinate frames that the submaps lie in, oldest first. @type {number[]} */
  frames = [];
  /** The frame that the daemon says it is in. */
  daemonFrame = NaN;
  /** By how much each frame is drawn aside. Null where all are drawn in place. @type {Map<number, Vec> | null} */
  #offsets = null;
  /** @type {Map<string, {into: string, intoFromMerged: Pose}>} */
  #redirects = new Map();
  /** Submaps that were merged or forgotten, where they last lay. @type {Map<string, Submap>} */
  #gone = new Map();
  /** The groups to pack, longest waiting first. @type {Set<Group>} */
  #changed = new Set();
  #ordinal = 0;

  get triangles() {
    return [...this.submaps.values()].reduce((sum, submap) => sum + submap.triangles, 0);
  }

  /** The frame that the robot is in now, or that of a station's first robot. */
  get presentFrame() {
    return this.frames.includes(this.daemonFrame) ? this.daemonFrame : (this.frames.at(-1) ?? 0);
  }

  /**
   * What takes a frame's coordinates to the scene's. Undefined while frames are drawn apart and this one has no place.
   * @param {number} frame
   */
  offsetOf(frame) {
    return this.#offsets ? this.#offsets.get(frame) : IDENTITY.origin;
  }

  /** @param {Map<number, Vec> | null} offsets */
  setOffsets(offsets) {
    if (offsets === this.#offsets) return;
    this.#offsets = offsets;
    for (const submap of [...this.submaps.values(), ...this.#gone.values()]) this.#show(submap);
  }

  /** Whether `pack` has nothing left to do. */
  get settled() {
    return this.#changed.size === 0;
  }

  /** Each group that has something to draw. */
  *groups() {
    for (const submap of this.submaps.values()) {
      for (const group of submap.groups.values()) if (group.packed) yield { group, submap, packed: group.packed };
    }
  }

  /** @param {MeshDelta} delta */
  apply(delta) {
    if (delta.reset) this.#clear();
    for (const placement of delta.submaps) this.#place(placement);
    for (const { id, changed, removed } of delta.patches) {
      const submap = this.submaps.get(id);
      if (!submap && changed.length > 0) throw new Error("patches came before their submap");
      if (!submap) continue;
      for (const { level, brick, data } of changed) this.#set(submap, level, brick, decodePatch(data));
      for (const { level, brick } of removed) this.#set(submap, level, brick, null);
    }
    for (const redirect of delta.redirects) this.#redirect(redirect);
    this.frames = [...new Set([...this.submaps.values()].map(({ frame }) => frame))].sort((a, b) => a - b);
  }

  /** Packs one changed group, and more until the time is up. @param {number} milliseconds */
  pack(milliseconds) {
    const deadline = performance.now() + milliseconds;
    for (const group of this.#changed) {
      this.#changed.delete(group);
      group.pack();
      if (performance.now() > deadline) return;
    }
  }

  /**
   * A submap, or else the last that is known of those that it has been merged into, one after the other.
   * @param {string} id
   */
  locate(id) {
    for (let found, hostFromOwn = IDENTITY; ;) {
      const [host, redirect] = [this.submaps.get(id) ?? this.#gone.get(id), this.#redirects.get(id)];
      if (host) found = { host, hostFromOwn };
      if (!redirect) return found;
      [id, hostFromOwn] = [redirect.into, compose(redirect.intoFromMerged, hostFromOwn)];
    }
  }

  /** @param {string} id */
  resolve(id) {
    return this.locate(id)?.host;
  }

  #clear() {
    for (const collection of [this.submaps, this.#redirects, this.#gone, this.#changed]) collection.clear();
    this.#ordinal = 0;
  }

  /** @param {MeshDelta["submaps"][number]} placement */
  #place({ id, robot, mapFromSubmap, voxel, corrections, frame }) {
    const submap = this.submaps.get(id) ?? new Submap(this.#ordinal++, robot, voxel);
    // A new pose alone changes no vertex.
    if (submap.setCorrections(corrections)) for (const group of submap.groups.values()) this.#changed.add(group);
    this.submaps.set(id, Object.assign(submap, { mapFromSubmap, frame }));
    this.#show(submap);
    this.#redirects.delete(id);
  }

  /** @param {Submap} submap */
  #show(submap) {
    submap.sceneFromSubmap = shifted(submap.mapFromSubmap, this.offsetOf(submap.frame) ?? IDENTITY.origin);
  }

  /**
   * @param {Submap} submap
   * @param {number} level
   * @param {Vec} brick
   * @param {Patch | null} patch
   */
  #set(submap, level, brick, patch) {
    const corner = brick.map((at) => Math.floor(at / GROUP_BRICKS) * GROUP_BRICKS);
    const key = `${level} ${corner}`;
    const group = submap.groups.get(key) ?? new Group(submap, level, corner);
    submap.triangles += group.set(brick, patch?.indices.length ? patch : null);
    if (group.patches.size > 0) {
      submap.groups.set(key, group);
      this.#changed.add(group);
    } else {
      submap.groups.delete(key);
      this.#changed.delete(group);
    }
  }

  /** Either submap may be one that has not come. @param {MeshDelta["redirects"][number]} redirect */
  #redirect({ from, into, intoFromMerged }) {
    const old = this.submaps.get(from);
    if (old) {
      this.submaps.delete(from);
      this.#gone.set(from, old);
      for (const group of old.groups.values()) this.#changed.delete(group);
      old.groups.clear();
    }
    if (into === null) return;
    for (let /** @type {string | undefined} */ id = into; id; id = this.#redirects.get(id)?.into) {
      if (id === from) throw new Error("a submap was merged into itself");
    }
    this.#redirects.set(from, { into, intoFromMerged });
  }
}
