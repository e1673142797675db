// Shows how the daemon and the link are doing.

import { byId, find, make, setChildren, setNote, setText } from "./dom.js";
import { bytes, count, duration } from "./format.js";

/** @import {Link} from "../link/link.js" */
/** @import {Status} from "../link/messages.js" */
/** @import {Rates} from "../link/rates.js" */
/** @import {Atlas} from "../map/atlas.js" */

/** With no frame fused for this many seconds, the daemon is idle. */
const IDLE_S = 3;
const HIGH_LOAD = 0.9;

/**
 * @param {Link} link
 * @param {Atlas} atlas
 * @param {string} drawingProblem
 */
export function showPanel(link, { triangles, frames }, drawingProblem) {
  const { state, label, banner = "" } = verdict(link);
  const down = ["locked", "connecting", "stale"].includes(state);
  document.body.dataset.state = state;
  setText("state", label);
  setNote("banner", banner || drawingProblem);
  setNote(
    "empty",
    triangles === 0 && !down && state !== "loading" ? "The map is empty. It appears here as frames come in." : "",
  );
  setText("triangles", count(triangles));
  const unrelated = `The map lies in ${frames.length} unrelated coordinate frames. All but the present one are greyed.`;
  setNote("frames", frames.length > 1 ? unrelated : "");
  setText("link-state", down ? "Down" : "Streaming");
  setText("link-rate", down ? "–" : `${bytes(link.rates.bytes)}/s`);
  setText("rate", down ? "–" : link.rates.frames.toFixed(1));
  if (link.status) showStatus(link.status, link.rates);
}

/** The one thing that an operator should know first. @param {Link} link */
function verdict({ state, status, rates, problem, age }) {
  if (state === "locked") return { state, label: "Locked", banner: "This daemon needs a token." };
  if (state === "connecting") return { state, label: "Connecting", banner: problem && `No link: ${problem}.` };
  if (state === "stale") {
    const banner = `This map is ${duration(age)} old: ${problem || "the link is silent"}. Reconnecting.`;
    return { state, label: "Stale", banner };
  }
  if (status && !status.healthy) return { state: "unhealthy", label: "Unhealthy" };
  if (state === "loading") return { state, label: "Loading" };
  if (status?.paused) return { state: "paused", label: "Paused" };
  if (status?.tracking === "lost") return { state: "lost", label: "Tracking lost" };
  if (rates.idle < IDLE_S && status?.tracking === "degraded") return { state: "degraded", label: "Tracking degraded" };
  if (rates.idle < IDLE_S) return { state: "live", label: "Live" };
  return { state: "idle", label: rates.idle < Infinity ? `No frames for ${duration(rates.idle)}` : "No frames" };
}

/**
 * @param {Status} status
 * @param {Rates} rates
 */
function showStatus(status, rates) {
  const drops = status.dropped.filter((drop) => drop.count > 0).sort((a, b) => a.reason.localeCompare(b.reason));
  setText("daemon", `${status.version} · up ${duration(status.uptime)}`);
  setText("tracking", status.tracking || "–");
  setText("fused", count(status.integrated));
  setText("dropped", count(drops.reduce((sum, drop) => sum + drop.count, 0)));
  setChildren(
    "drops",
    drops.flatMap((drop) => [make("dt", drop.reason), make("dd", count(drop.count))]),
  );
  setChildren(
    "actors",
    status.actors.map((actor) => actorRow(actor, rates.load(actor.name))),
  );
  setText("submaps", count(status.submaps));
  setText("bricks", count(status.bricks));
  setText("subscribers", count(status.subscribers));
  setChildren(
    "warnings",
    status.warnings.map((warning) => make("li", warning)),
  );
  byId("warnings-section").hidden = status.warnings.length === 0;
  setText("pause", status.paused ? "Resume" : "Pause");
  plot(rates.history);
}

/**
 * @param {Status["actors"][number]} actor
 * @param {number} load
 */
function actorRow({ name, state, restarts, queued }, load) {
  const running = state === "running";
  const row = make("li", "", running ? (load > HIGH_LOAD ? "high" : "") : "failed");
  const bar = Object.assign(document.createElement("progress"), { value: load, ariaLabel: `Load of ${name}` });
  const notes = [!running && state, restarts > 0 && `restarts: ${restarts}`, queued > 1 && `${queued} queued`];
  const note = make("small", notes.filter(Boolean).join(", "));
  row.append(make("span", name), bar, make("b", `${Math.round(100 * load)} %`), note);
  return row;
}

/** @param {number[]} history */
function plot(history) {
  const top = 1.1 * Math.max(...history, 1);
  const points = history.map(
    (rate, at) => `${(100 * at) / Math.max(history.length - 1, 1)},${100 - (100 * rate) / top}`,
  );
  find("rate-line", SVGPolylineElement).setAttribute("points", points.join(" "));
  find("rate-area", SVGPolygonElement).setAttribute("points", `0,100 ${points.join(" ")} 100,100`);
}
