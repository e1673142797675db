// The graph of the submaps: a dot for each, and the edges between them by kind.

import { EDGE_COLORS, styleOf } from "../../colors.js";
import { add, cross, mix, scale, sub } from "../../math.js";
import { Lines } from "../lines.js";

/** @import {Graph} from "../../link/messages.js" */
/** @import {Atlas} from "../../map/atlas.js" */
/** @import {Vec} from "../../math.js" */
/** @import {Scene} from "../../scene.js" */
/** @import {Camera} from "../camera.js" */
/** @import {Pen, Strip} from "../lines.js" */

const DARK = [0.04, 0.06, 0.09];
/** The graph mostly lies inside the surface, and must show through it. */
const HIDDEN = 0.8;
/** In pixels. An edge from a node to itself, which is a position, is a ring round the node. */
const [EDGE, NODE, RING] = [2, 7, 16];
/** An edge is drawn in so many pieces, and a dropped one lacks every other. */
const PIECES = 11;
/** Each kind bows aside by this much more of its length than the last, so that none hides another. */
const BOW = 0.05;

export class GraphLayer {
  /** In the order of drawing. @type {{strip: Strip, pens: Pen[]}[]} */
  #parts = [];
  /** @type {unknown[]} */
  #madeFrom = [];
  #gl;
  #lines;

  /** @param {WebGL2RenderingContext} gl */
  constructor(gl) {
    this.#gl = gl;
    this.#lines = new Lines(gl);
  }

  /**
   * @param {Scene} scene
   * @param {Camera} camera
   */
  draw({ show, graph, atlas, layout, levelAxes }, camera) {
    if (!show.graph || !graph) return;
    const madeFrom = [graph, layout.offsets, levelAxes];
    if (madeFrom.some((part, at) => part !== this.#madeFrom[at])) this.#upload(graph, atlas, levelAxes[2]);
    this.#madeFrom = madeFrom;
    for (const { strip, pens } of this.#parts) for (const pen of pens) this.#lines.draw(camera, [strip], pen);
  }

  /**
   * @param {Graph} graph
   * @param {Atlas} atlas
   * @param {Vec} up
   */
  #upload({ nodes, edges }, atlas, up) {
    for (const { strip } of this.#parts.splice(0)) this.#gl.deleteBuffer(strip.buffer);
    /** @type {(ends: Vec[], color: number[], width: number) => void} */
    const push = (ends, color, width) => {
      const pens = [
        { color: DARK, width: width + 2, hidden: HIDDEN / 2 },
        { color, width, hidden: HIDDEN },
      ];
      if (ends.length > 0) this.#parts.push({ strip: this.#lines.pairs(ends, this.#gl.createBuffer()), pens });
    };
    const places = nodes.map(({ position, frame }) => {
      const offset = atlas.offsetOf(frame);
      return offset && add(position, offset);
    });
    for (const [rank, [style, color]] of [...EDGE_COLORS].entries()) {
      const /** @type {Vec[][]} */ [lines, rings] = [[], []];
      for (const { ends } of edges.filter((edge) => styleOf(edge) === style)) {
        const [a, b] = [Math.min(...ends), Math.max(...ends)].map((end) => places[end]);
        if (a && a === b) rings.push(a, a);
        else if (a && b) lines.push(...arc(a, b, scale(cross(up, sub(b, a)), rank * BOW), style === "dropped"));
      }
      push(lines, color, EDGE);
      push(rings, color, RING);
    }
    push(
      places.flatMap((place) => (place ? [place, place] : [])),
      [1, 1, 1],
      NODE,
    );
  }
}

/**
 * The ends of the pieces of a parabola.
 * @param {Vec} a
 * @param {Vec} b
 * @param {Vec} aside How far its middle is from the straight line.
 * @param {boolean} dashed
 */
function arc(a, b, aside, dashed) {
  const at = (/** @type {number} */ share) => add(mix(a, b, share), aside, 4 * share * (1 - share));
  const pieces = [...Array(PIECES).keys()].filter((piece) => !dashed || piece % 2 === 0);
  return pieces.flatMap((piece) => [at(piece / PIECES), at((piece + 1) / PIECES)]);
}
