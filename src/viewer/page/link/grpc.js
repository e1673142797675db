// Binary gRPC-Web over fetch.

import { Fields } from "./protobuf.js";

export const [PERMISSION_DENIED, UNAVAILABLE, UNAUTHENTICATED] = [7, 14, 16];
const HEADER = 5;
const TRAILERS = 0x80;
const MAX_MESSAGE = 16 << 20;

export class RpcError extends Error {
  /**
   * @param {number} code
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/** @type {(error: unknown) => number} */
export const codeOf = (error) => (error instanceof RpcError ? error.code : UNAVAILABLE);
/** @type {(error: unknown) => string} */
export const textOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * @typedef {object} CallOptions
 * @property {Uint8Array} [request]
 * @property {string} [token]
 * @property {AbortSignal} [signal]
 * @property {() => void} [onOpen] The daemon has taken the call.
 * @property {(count: number) => void} [onBytes]
 */

/**
 * Yields the answers to a call of the Mapping service, and throws unless it ends with the status OK.
 * @param {string} method
 * @param {CallOptions} options
 */
export async function* call(method, { request = new Uint8Array(), token, signal, onOpen, onBytes }) {
  const body = new Uint8Array(HEADER + request.length);
  new DataView(body.buffer).setUint32(1, request.length);
  body.set(request, HEADER);
  const headers = new Headers({ "content-type": "application/grpc-web+proto", "x-grpc-web": "1" });
  if (token) headers.set("authorization", `Bearer ${token}`);
  // Relative, so that a proxy may put the daemon under a path.
  const response = await fetch(`voxeld.v1.Mapping/${method}`, { method: "POST", headers, body, signal }).catch(lost);
  let ended = checkStatus(response.headers);
  if (!response.ok || !response.body) {
    const code = { 401: UNAUTHENTICATED, 403: PERMISSION_DENIED }[response.status] ?? UNAVAILABLE;
    throw new RpcError(code, `HTTP status ${response.status}`);
  }
  onOpen?.();
  for await (const { flags, bytes } of frames(response.body, onBytes)) {
    if (flags & TRAILERS) ended = checkStatus(trailers(bytes));
    else yield new Fields(bytes);
  }
  if (!ended) lost();
}

/**
 * Cuts a body into its frames, wherever its chunks happen to end.
 * @param {ReadableStream<Uint8Array>} body
 * @param {(count: number) => void} [onBytes]
 */
export async function* frames(body, onBytes) {
  const reader = body.getReader();
  /** @type {Uint8Array} */
  let chunk = new Uint8Array();
  /** @param {number} length */
  const take = async (length) => {
    const bytes = new Uint8Array(length);
    for (let filled = 0; filled < length;) {
      if (chunk.length === 0) {
        const { done, value } = await reader.read().catch(lost);
        if (done) return null;
        onBytes?.(value.length);
        chunk = value;
      }
      const part = chunk.subarray(0, length - filled);
      bytes.set(part, filled);
      filled += part.length;
      chunk = chunk.subarray(part.length);
    }
    return bytes;
  };
  for (let header; (header = await take(HEADER));) {
    const length = new DataView(header.buffer).getUint32(1);
    if (length > MAX_MESSAGE) throw new Error("the answer is not gRPC-Web; is a proxy in the way?");
    yield { flags: header[0], bytes: (await take(length)) ?? lost() };
  }
}

/** @returns {never} */
function lost() {
  throw new RpcError(UNAVAILABLE, "the daemon does not answer");
}

/** @param {Uint8Array} bytes */
function trailers(bytes) {
  const lines = new TextDecoder().decode(bytes).matchAll(/^([\w-]+):\s*(.*)$/gm);
  return new Map([...lines].map(([, name, value]) => [name.toLowerCase(), value]));
}

/**
 * Whether the headers end the call. Throws if they end it with an error.
 * @param {Headers | Map<string, string>} headers
 */
function checkStatus(headers) {
  const code = Number(headers.get("grpc-status") ?? NaN);
  if (code > 0) throw new RpcError(code, decodeURIComponent(headers.get("grpc-message") ?? `gRPC status ${code}`));
  return code === 0;
}
