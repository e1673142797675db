// Runs the binary that VOXELD names.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { promisify } from "node:util";

function binary() {
  assert.ok(process.env.VOXELD, "set VOXELD to the binary, such as target/release/voxeld");
  return process.env.VOXELD;
}

/** Runs a command to its end, and returns what it printed. */
export const voxeld = async (...args) => (await promisify(execFile)(binary(), args)).stdout;

/** Starts `serve`, `station` or `demo` on loopback, and waits until it listens. */
export async function startDaemon(args, { port = 0, env = {} } = {}) {
  const child = spawn(binary(), [...args, "--listen", `127.0.0.1:${port}`], { env: { ...process.env, ...env } });
  const closed = once(child, "close");
  const signal = (name) => child.kill(name);
  let log = "";
  child.stderr.on("data", (text) => (log += text));
  for await (const line of createInterface(child.stdout)) {
    const url = line.match(/^listening on (\S+)/)?.[1];
    if (!url) continue;
    return {
      url,
      port: new URL(url).port,
      signal,
      log: () => log,
      status: async () => JSON.parse(await voxeld("status", url, "--json")),
      kill: () => (signal("SIGKILL"), closed),
    };
  }
  await closed;
  assert.fail(`the daemon did not start: ${log}`);
}
