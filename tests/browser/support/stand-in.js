// A server that sends the page exactly what a test tells it to.

import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { eventually, PAGE } from "./viewer.js";
import { decode, encode, framed } from "./wire.js";

const MEDIA_TYPES = { ".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml" };

export class StandIn {
  status = { version: "0", healthy: true };
  graph = {};
  previews = [];
  /** The method of each call. */
  calls = [];
  /** The cursor of each WatchMesh call, as text. */
  cursors = [];
  #streams = new Map();
  #server = createServer((request, response) => this.#answer(request, response));

  async listen() {
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    return `http://127.0.0.1:${this.#server.address().port}`;
  }

  close() {
    this.#server.close();
    this.#server.closeAllConnections();
  }

  sendDelta({ cursor = "somewhere", ...delta }) {
    return this.#send("WatchMesh", encode("MeshDelta", { caughtUp: true, cursor: Buffer.from(cursor), ...delta }));
  }

  sendPoses(poses) {
    return this.#send("WatchPoses", encode("PoseBatch", { poses }));
  }

  /** Ends the mesh stream with no trailers, as a proxy that gives up does. */
  cutMeshStream() {
    this.#streams.get("WatchMesh").end();
    this.#streams.delete("WatchMesh");
  }

  #send(method, message) {
    return eventually(() => this.#streams.get(method).write(framed(message)));
  }

  async #answer(request, response) {
    if (request.method === "GET") {
      const path = join(PAGE, request.url === "/" ? "index.html" : request.url);
      const headers = { "content-type": MEDIA_TYPES[extname(path)], "content-security-policy": "default-src 'self'" };
      return response.writeHead(200, headers).end(await readFile(path));
    }
    const [method, body] = [request.url.split("/").at(-1), (await buffer(request)).subarray(5)];
    response.writeHead(200, { "content-type": "application/grpc-web+proto" }).flushHeaders();
    if (method === "WatchMesh") this.cursors.push(Buffer.from(decode("WatchMeshRequest", body).cursor).toString());
    this.calls.push(method);
    const answer = {
      GetStatus: () => encode("Status", { uptimeS: performance.now() / 1000, ...this.status }),
      GetGraph: () => encode("Graph", this.graph),
      GetPreviews: () => encode("Previews", { previews: this.previews }),
    }[method];
    if (!answer) return this.#streams.set(method, response);
    response.write(framed(answer()));
    response.end(framed(Buffer.from("grpc-status:0\r\n"), 0x80));
  }
}
