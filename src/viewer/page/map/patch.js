// Decodes `Patch.data`, which proto/voxeld/v1/mesh.proto specifies.

/** Steps of a vertex's coordinates in one voxel, and in one brick. */
export const [VOXEL_STEPS, BRICK_STEPS] = [64, 512];

/**
 * @typedef {object} Patch
 * @property {Int16Array} positions x, y and z of each vertex, in steps from the brick's corner.
 * @property {Uint8Array} colors Red, green and blue of each vertex.
 * @property {Uint16Array} indices Three for each triangle.
 */

/** Holds one channel at a time. A patch has at most 65,535 triangles. */
const values = new Int32Array(3 * 0xffff);

/**
 * @param {Uint8Array} data
 * @returns {Patch}
 */
export function decodePatch(data) {
  const [vertices, corners] = [(data[0] << 8) | data[1], 3 * ((data[2] << 8) | data[3])];
  // Each value takes a bit at least.
  if (32 + 6 * vertices + corners > 8 * data.length) throw damaged();
  const [positions, colors] = [new Int16Array(3 * vertices), new Uint8Array(3 * vertices)];
  let bit = 32;
  for (let axis = 0; axis < 3; axis++) {
    bit = readChannel(data, bit, vertices);
    for (let i = 0, sum = 0; i < vertices; i++) positions[3 * i + axis] = sum += unfold(values[i]);
  }
  for (const channel of [1, 0, 2]) {
    bit = readChannel(data, bit, vertices);
    // Green comes first, and so is added to itself while it is still zero.
    for (let i = 0, sum = 0; i < vertices; i++)
      colors[3 * i + channel] = colors[3 * i + 1] + (sum += unfold(values[i]));
  }
  readChannel(data, bit, corners);
  const indices = new Uint16Array(corners);
  for (let i = 0, used = 0; i < corners; i++) {
    const index = used - values[i];
    if (index < 0 || index >= vertices) throw damaged();
    indices[i] = index;
    if (index === used) used++;
  }
  return { positions, colors, indices };
}

/**
 * Reads Rice codes into `values`, and returns the bit after them.
 * @param {Uint8Array} data
 * @param {number} bit
 * @param {number} count
 */
function readChannel(data, bit, count) {
  const end = 8 * data.length;
  const k = peek(data, bit) >>> 28;
  bit += 4;
  for (let i = 0; i < count; i++) {
    const start = bit;
    let window = peek(data, bit);
    for (; window === 0; window = peek(data, bit)) {
      if ((bit += 24) > end) throw damaged();
    }
    bit += Math.clz32(window);
    // The one bit is read along with the k low bits, as a shift by 32 would shift nothing.
    values[i] = ((bit - start - 1) << k) + (peek(data, bit) >>> (31 - k));
    bit += k + 1;
  }
  if (bit > end) throw damaged();
  return bit;
}

/** @type {(data: Uint8Array, bit: number) => number} The next 25 bits or more, at the top; zeros past the end. */
const peek = (data, bit) => {
  const at = bit >>> 3;
  return ((data[at] << 24) | (data[at + 1] << 16) | (data[at + 2] << 8) | data[at + 3]) << (bit & 7);
};

/** @type {(value: number) => number} */
const unfold = (value) => (value >>> 1) ^ -(value & 1);

const damaged = () => new Error("a patch is cut short or damaged");
