// What the user asks of the daemon: pause, resume, reset and download, and the token that these need.

import { codeOf, PERMISSION_DENIED, textOf, UNAUTHENTICATED } from "../link/grpc.js";
import { byId, find, setNote, setText } from "./dom.js";
import { bytes } from "./format.js";

/** @import {Link} from "../link/link.js" */

/** How long a download's file is kept for the browser to save it. */
const SAVE_MS = 60_000;

/** @param {Link} link */
export function bindCommands(link) {
  bind("pause", () => link.ask(link.status?.paused ? "Resume" : "Pause"));
  bind("reset", async () => {
    if (await confirmed(find("reset-dialog", HTMLDialogElement))) await link.ask("Reset");
  });
  bind("download", () => download(link));
  byId("change-token").addEventListener("click", () =>
    askForToken("A read token watches. A write token also controls."),
  );
  const [dialog, input] = [find("token-dialog", HTMLDialogElement), find("token", HTMLInputElement)];
  dialog.addEventListener("close", () => {
    const token = input.value.trim();
    input.value = "";
    if (dialog.returnValue === "yes") link.useToken(token);
  });
  for (const button of document.querySelectorAll("dialog .cancel")) {
    button.addEventListener("click", () => button.closest("dialog")?.close(""));
  }
}

/** @param {string} reason */
export function askForToken(reason) {
  const dialog = find("token-dialog", HTMLDialogElement);
  setText("token-reason", reason);
  dialog.returnValue = "";
  if (!dialog.open) dialog.showModal();
}

/**
 * Runs a command on each click, one at a time, and says why if it fails.
 * @param {string} id
 * @param {() => Promise<void>} command
 */
function bind(id, command) {
  const button = byId(id);
  button.addEventListener("click", async () => {
    if (button.ariaDisabled === "true") return;
    button.ariaDisabled = "true";
    setNote("failure", "");
    try {
      await command();
    } catch (error) {
      if (codeOf(error) === PERMISSION_DENIED) askForToken("That needs a write token. Enter one, then try again.");
      else if (codeOf(error) === UNAUTHENTICATED) askForToken("That needs a token. Enter one, then try again.");
      else setNote("failure", `${button.textContent} failed: ${textOf(error)}`);
    }
    button.ariaDisabled = "false";
  });
}

/** @param {HTMLDialogElement} dialog */
async function confirmed(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  await new Promise((closed) => dialog.addEventListener("close", closed, { once: true }));
  return dialog.returnValue === "yes";
}

/** @param {Link} link */
async function download(link) {
  const label = byId("download").textContent ?? "";
  const file = await link
    .exportMesh((size) => setText("download", bytes(size)))
    .finally(() => setText("download", label));
  const href = URL.createObjectURL(file);
  Object.assign(document.createElement("a"), { href, download: "mesh.ply" }).click();
  setTimeout(() => URL.revokeObjectURL(href), SAVE_MS);
}
