// The page's copy of the daemon's mesh. Deltas are applied at once; groups are packed later, when there is time.

import { compose, invert, transform } from "../math.js";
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
  /** @type {Map<string, {into: string, intoFromOld: Pose}>} */
  #redirects = new Map();
  /** The groups to pack, longest waiting first. @type {Set<Group>} */
  #changed = new Set();
  #ordinal = 0;

  get triangles() {
    return [...this.submaps.values()].reduce((sum, submap) => sum + submap.triangles, 0);
  }

  /** The frame that the robot is in now. */
  get presentFrame() {
    return this.frames.at(-1) ?? 0;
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
    for (const { from, into } of delta.redirects) this.#redirect(from, into);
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
   * A submap, or the one that it was merged into.
   * @param {string} id
   * @returns {Submap | undefined}
   */
  resolve(id) {
    const redirect = this.#redirects.get(id);
    return redirect ? this.resolve(redirect.into) : this.submaps.get(id);
  }

  /**
   * Where a point of a submap now lies in the map, even if that submap was merged into another.
   * @param {string} id
   * @param {Vec} point
   * @returns {Vec | null} Null if the submap is unknown.
   */
  toMap(id, point) {
    const redirect = this.#redirects.get(id);
    if (redirect) return this.toMap(redirect.into, transform(redirect.intoFromOld, point));
    return this.submaps.get(id)?.toMap(point) ?? null;
  }

  #clear() {
    for (const collection of [this.submaps, this.#redirects, this.#changed]) collection.clear();
    this.#ordinal = 0;
  }

  /** @param {MeshDelta["submaps"][number]} placement */
  #place({ id, mapFromSubmap, voxel, corrections, frame }) {
    const submap = this.submaps.get(id) ?? new Submap(this.#ordinal++);
    // A new pose alone changes no vertex.
    if (voxel !== submap.voxel || JSON.stringify(corrections) !== JSON.stringify(submap.corrections)) {
      for (const group of submap.groups.values()) this.#changed.add(group);
    }
    this.submaps.set(id, Object.assign(submap, { mapFromSubmap, voxel, corrections, frame }));
    this.#redirects.delete(id);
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

  /**
   * @param {string} from
   * @param {string | null} into Null if the submap is just to be forgotten.
   */
  #redirect(from, into) {
    const old = this.submaps.get(from);
    if (!old) return;
    this.submaps.delete(from);
    for (const group of old.groups.values()) this.#changed.delete(group);
    if (into === null) return;
    const heir = this.submaps.get(into);
    if (heir) this.#redirects.set(from, { into, intoFromOld: compose(invert(heir.mapFromSubmap), old.mapFromSubmap) });
  }
}
