// The ground station: the link fills the scene, the renderer draws it, and the controls change how.

import { Link } from "./link/link.js";
import { Scene } from "./scene.js";
import { askForToken, bindCommands } from "./ui/commands.js";
import { find } from "./ui/dom.js";
import { showLabels } from "./ui/fleet.js";
import { Measure } from "./ui/measure.js";
import { showPanel } from "./ui/panel.js";
import { startPolls } from "./ui/polls.js";
import { bindToolbar, showToolbar } from "./ui/toolbar.js";
import { Camera } from "./view/camera.js";
import { Gestures } from "./view/gestures.js";
import { Renderer } from "./view/renderer.js";

const PANEL_MS = 250;

export const scene = new Scene();
export const camera = new Camera(scene);

const canvas = find("map", HTMLCanvasElement);
const redraw = () => renderer.invalidate();
const measure = new Measure(scene, camera, redraw);
const renderer = new Renderer(canvas, scene, camera, () => {
  showToolbar(scene, camera);
  showLabels(scene, camera);
  measure.show();
});

const link = new Link({
  onDelta(delta) {
    if (delta.reset) scene.ruler = [];
    scene.touch();
    redraw();
    scene.atlas.apply(delta);
  },
  onPoses(batch) {
    scene.trajectory.apply(batch);
    if (scene.robots) scene.touch();
    redraw();
  },
  onStatus(status) {
    if (scene.setStatus(status)) redraw();
  },
  onLocked: () => askForToken(link.token ? "The daemon refused that token." : "This daemon needs a token."),
  triangles: () => scene.atlas.triangles,
});

new Gestures(canvas, camera, {
  onMove: redraw,
  onTap: (pixel) => measure.tap(pixel),
  onDoubleTap(pixel) {
    const hit = scene.pick(camera.rayThrough(pixel));
    if (hit) camera.centre(hit.point);
    redraw();
  },
});
bindToolbar(scene, camera, redraw);
bindCommands(link);
startPolls(link, scene, redraw);
setInterval(() => showPanel(link, scene, renderer.problem), PANEL_MS);

// A hidden tab gives up its share of the radio link, and of the browser's six connections to one host.
const followVisibility = () => (document.hidden ? link.close() : link.open());
document.addEventListener("visibilitychange", followVisibility);
followVisibility();
