// The colours that both the map and the panel use, as red, green and blue from 0 to 1.

/** Steps by this share of the colour circle keep any few in a row far apart. */
const GOLDEN = 0.381966;

/** @type {(hue: number, mean: number, swing: number) => number[]} */
const onCircle = (hue, mean, swing) =>
  [0, 0.33, 0.67].map((turn) => mean + swing * Math.cos(2 * Math.PI * (hue + turn)));

/** @type {(ordinal: number) => number[]} */
export const submapColor = (ordinal) => onCircle(0.45 + ordinal * GOLDEN, 0.66, 0.26);
/** @type {(number: number) => number[]} A station counts its robots from 1. */
export const robotColor = (number) => onCircle(0.43 + (number - 1) * GOLDEN, 0.62, 0.38);

/** By the kind of an edge of the graph. `other` is for kinds that this page does not know. */
export const EDGE_COLORS = new Map([
  ["odometry", [0.9, 0.93, 1]],
  ["registration", [0.3, 0.62, 1]],
  ["loop", [0.35, 1, 0.4]],
  ["outside", [1, 0.9, 0.2]],
  ["position", [0.85, 0.45, 1]],
  ["other", [0.6, 0.6, 0.6]],
  ["dropped", [1, 0.25, 0.25]],
]);

/** The key of an edge's colour. @param {{kind: string, dropped: boolean}} edge */
export const styleOf = ({ kind, dropped }) => (dropped ? "dropped" : EDGE_COLORS.has(kind) ? kind : "other");

/** @type {(color: number[]) => string} */
export const css = (color) => `rgb(${color.map((part) => Math.round(255 * part)).join(" ")})`;
