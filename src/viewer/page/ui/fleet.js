// What the page says of a station's robots, and of a robot's link to its station.

import { css, robotColor } from "../colors.js";
import { rotate } from "../math.js";
import { byId, make, setChildren, setNote, setText } from "./dom.js";
import { bytes, count, duration, plural } from "./format.js";

/** @import {Robot, Status} from "../link/messages.js" */
/** @import {Vec} from "../math.js" */
/** @import {Scene} from "../scene.js" */
/** @import {Camera} from "../view/camera.js" */

/** @param {Status} status */
export function showFleet({ robots, uplink }) {
  for (const part of document.querySelectorAll("[data-only]")) {
    part.toggleAttribute("hidden", part.getAttribute("data-only") !== (robots ? "station" : "robot"));
  }
  setChildren("robots", robots?.length ? robots.map(robotRow) : [make("li", "None has called yet.")]);
  byId("uplink").hidden = !uplink;
  if (!uplink) return;
  setText("uplink-name", uplink.name);
  setText("uplink-state", uplink.connected ? "connected" : "down");
  setText("uplink-joined", uplink.joined ? "yes" : "not yet");
  setText("uplink-backlog", plural(uplink.backlog, "submap"));
  setText("uplink-sent", bytes(uplink.sent));
  const refused = uplink.refused > 0 ? `The station has refused ${plural(uplink.refused, "submap")}.` : "";
  setNote("uplink-failure", (!uplink.connected && uplink.failure) || refused);
}

/** @param {Robot} robot */
function robotRow({ name, number, connected, silence, backlog, submaps, refused, joined }) {
  const link = connected ? "connected" : silence === null ? "not heard from" : `silent for ${duration(silence)}`;
  const counts = [plural(submaps, "submap"), `backlog ${count(backlog)}`, refused > 0 && `${count(refused)} refused`];
  const row = make("li", "");
  row.style.setProperty("--own", css(robotColor(number)));
  const [first, second] = [make("p", ""), make("p", "")];
  first.append(make("b", name), make("span", link, connected ? "" : "amiss"));
  second.append(
    make("small", counts.filter(Boolean).join(" · ")),
    make("small", joined ? "joined" : "not joined", joined ? "" : "amiss"),
  );
  row.append(first, second);
  return row;
}

/**
 * Names each robot, and each part of the map that is drawn apart, where it is on the screen.
 * @param {Scene} scene
 * @param {Camera} camera
 */
export function showLabels({ robots, placedRobots, layout, levelAxes, show }, camera) {
  /** @type {(text: string, className: string, point: Vec, color?: number[]) => HTMLElement[]} */
  const label = (text, className, point, color) => {
    const [made, pixel] = [make("span", text, className), camera.pixelOf(point)];
    if (!pixel) return [];
    Object.assign(made.style, { left: `${Math.round(pixel.x)}px`, top: `${Math.round(pixel.y)}px` });
    if (color) made.style.color = css(color);
    return [made];
  };
  const apart = robots ? layout.plots.slice(1) : [];
  const parts = apart.flatMap(({ frame, low, high }) => {
    const names = robots?.filter((robot) => robot.frame === frame).map(({ name }) => name);
    const middleOfFarEdge = [(low[0] + high[0]) / 2, high[1], high[2]];
    return label(
      `Not joined: ${names?.join(", ") || "an earlier run"}`,
      "card part",
      rotate(levelAxes, middleOfFarEdge),
    );
  });
  const names = (show.trajectory ? placedRobots : []).flatMap(({ robot, sceneFromSensor }) =>
    label(robot.name, "card", sceneFromSensor.origin, robotColor(robot.number)),
  );
  setChildren("labels", [...parts, ...names]);
  const note = `The map is in ${apart.length + 1} parts that are not joined. They are drawn side by side: how they really lie is not known.`;
  setNote("apart", apart.length > 0 ? note : "");
}
