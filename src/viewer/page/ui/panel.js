// Shows how the daemon and the link are doing.

import { byId, find, make, setChildren, setNote, setText } from "./dom.js";
import { showFleet } from "./fleet.js";
import { bytes, count, duration, plural } from "./format.js";

/** @import {Link} from "../link/link.js" */
/** @import {Status} from "../link/messages.js" */
/** @import {Rates} from "../link/rates.js" */
/** @import {Scene} from "../scene.js" */

/** With no frame fused for this many seconds, the daemon is idle. */
const IDLE_S = 3;
const HIGH_LOAD = 0.9;
/** The actors that have no work at a station. */
const FOR_FRAMES = ["ingest", "tracking", "integration"];

/**
 * @param {Link} link
 * @param {Scene} scene
 * @param {string} drawingProblem
 */
export function showPanel(link, { atlas: { triangles, frames }, previews }, drawingProblem) {
  const { state, label, banner = "" } = verdict(link);
  const down = ["locked", "connecting", "stale"].includes(state);
  document.body.dataset.state = state;
  setText("state", label);
  setNote("banner", banner || drawingProblem);
  const atStation = Boolean(link.status?.robots);
  const empty = `The map is empty. It appears here as ${atStation ? "robots finish submaps" : "frames come in"}.`;
  setNote("empty", triangles + previews.length === 0 && !down && state !== "loading" ? empty : "");
  setText("triangles", count(triangles));
  const unrelated = `The map lies in ${frames.length} unrelated coordinate frames. All but the present one are greyed.`;
  setNote("frames", frames.length > 1 && !atStation ? unrelated : "");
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
  if (status?.robots) {
    const [all, connected] = [status.robots.length, status.robots.filter((robot) => robot.connected).length];
    const label = all > 0 ? `${connected} of ${plural(all, "robot")} connected` : "No robots";
    return { state: connected === 0 ? "idle" : connected < all ? "degraded" : "live", label };
  }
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
  const actors = status.actors.filter(
    ({ name, state }) => !status.robots || !FOR_FRAMES.includes(name) || state !== "running",
  );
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
    actors.map((actor) => actorRow(actor, rates.load(actor.name))),
  );
  setText("submaps", count(status.submaps));
  setText("bricks", count(status.bricks));
  const { closures = 0, droppedClosures = 0, merged = 0, waiting = 0 } = status.backend ?? {};
  setText("closures", count(closures) + (droppedClosures > 0 ? `, and ${count(droppedClosures)} dropped` : ""));
  setText("merged", count(merged));
  setText("waiting", count(waiting));
  showFleet(status);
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
