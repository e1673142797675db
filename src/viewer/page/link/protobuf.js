// As much of the protobuf wire format as the page needs. Unknown fields are passed over.

const [VARINT, FIXED64, BYTES, FIXED32] = [0, 1, 2, 5];
const EMPTY = new Uint8Array();
const utf8 = new TextDecoder();

/** One message, split into its fields. An absent field reads as its type's default. */
export class Fields {
  /** @type {Map<number, number>} */
  #numbers = new Map();
  /** @type {Map<number, Uint8Array[]>} */
  #spans = new Map();

  /** @param {Uint8Array} bytes */
  constructor(bytes) {
    let at = 0;
    // Exact up to 2^53, which no count reaches.
    const varint = () => {
      for (let value = 0, weight = 1; at < bytes.length; weight *= 128) {
        value += (bytes[at] & 127) * weight;
        if (bytes[at++] < 128) return value;
      }
      throw new Error("a message ends inside a number");
    };
    while (at < bytes.length) {
      const tag = varint();
      const [field, type] = [tag >>> 3, tag & 7];
      if (type === VARINT) {
        this.#numbers.set(field, varint());
        continue;
      }
      const length = type === BYTES ? varint() : type === FIXED64 ? 8 : type === FIXED32 ? 4 : Infinity;
      if (at + length > bytes.length) throw new Error(`field ${field} of a message is cut short or damaged`);
      if (!this.#spans.has(field)) this.#spans.set(field, []);
      this.#spans.get(field)?.push(bytes.subarray(at, (at += length)));
    }
  }

  /** Whether a message or an optional field is present. @param {number} field */
  has(field) {
    return this.#spans.has(field) || this.#numbers.has(field);
  }

  /** @param {number} field */
  uint(field) {
    return this.#numbers.get(field) ?? 0;
  }

  /** @param {number} field */
  sint32(field) {
    return (this.uint(field) >>> 1) ^ -(this.uint(field) & 1);
  }

  /** @param {number} field */
  bool(field) {
    return this.uint(field) !== 0;
  }

  /** @param {number} field */
  double(field) {
    return this.#eightBytes(field)?.getFloat64(0, true) ?? 0;
  }

  /** @param {number} field */
  fixed64(field) {
    return this.#eightBytes(field)?.getBigUint64(0, true) ?? 0n;
  }

  /** @param {number} field */
  bytes(field) {
    return this.#spans.get(field)?.at(-1) ?? EMPTY;
  }

  /** @param {number} field */
  string(field) {
    return utf8.decode(this.bytes(field));
  }

  /** @param {number} field */
  strings(field) {
    return (this.#spans.get(field) ?? []).map((span) => utf8.decode(span));
  }

  /** @param {number} field */
  message(field) {
    return new Fields(this.bytes(field));
  }

  /** @param {number} field */
  messages(field) {
    return (this.#spans.get(field) ?? []).map((span) => new Fields(span));
  }

  /** @param {number} field */
  #eightBytes(field) {
    const span = this.bytes(field);
    return span.length === 8 ? new DataView(span.buffer, span.byteOffset, 8) : null;
  }
}

/** @param {Record<number, number | Uint8Array | {double: number}>} fields By field number; a plain number is unsigned. */
export function encode(fields) {
  const parts = Object.entries(fields).flatMap(([field, value]) => {
    const tag = (/** @type {number} */ type) => varintOf(8 * Number(field) + type);
    if (typeof value === "number") return [...tag(VARINT), ...varintOf(value)];
    if ("double" in value) return [...tag(FIXED64), ...new Uint8Array(Float64Array.of(value.double).buffer)];
    return [...tag(BYTES), ...varintOf(value.length), ...value];
  });
  return Uint8Array.from(parts);
}

/** @type {(value: number) => number[]} */
const varintOf = (value) => (value < 128 ? [value] : [128 + (value % 128), ...varintOf(Math.floor(value / 128))]);
