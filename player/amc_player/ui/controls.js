// All that the visitor sees and touches. It steers the player only through that one's public properties.
//
// This file lays the parts out and hands each the player's state. The parts are the other files of this folder.

/** @import {AmcPlayer} from "../amc-player.js" */
/** @import {State} from "./state.js" */
import { togglePlay } from "./actions.js";
import { element, iconButton } from "./dom.js";
import { FullScreenButton } from "./full-screen.js";
import { IdleTimer } from "./idle.js";
import { listenToKeys } from "./keyboard.js";
import { MediaSessionBridge } from "./media-session.js";
import { QualityMenu, SpeedMenu } from "./menus.js";
import { Messages } from "./messages.js";
import { PictureInPictureButton } from "./picture-in-picture.js";
import { listenToPointer } from "./pointer.js";
import { Poster } from "./poster.js";
import { StatisticsPanel } from "./statistics.js";
import { STYLE } from "./style.js";
import { Timeline } from "./timeline.js";
import { VolumeControl } from "./volume.js";
import { ScreenWakeLock } from "./wake-lock.js";

export class Controls {
  canvas = element("canvas", { ariaHidden: "true" });
  video = element("video", { playsInline: true, ariaHidden: "true" });
  #player;
  #shape = element("div", { className: "shape" });
  #frame = element("div", { className: "frame", role: "group" });
  #poster = new Poster();
  #start = iconButton("start plays", () => togglePlay(this.#player));
  #play = iconButton("plays", () => togglePlay(this.#player));
  #idleTimer = new IdleTimer(this.#frame);
  #statistics;
  /** @type {{render: (state: State) => void}[]} */
  #parts;

  /** @param {AmcPlayer} player @param {ShadowRoot} root */
  constructor(player, root) {
    this.#player = player;
    const messages = new Messages(player);
    const timeline = new Timeline(player);
    const volume = new VolumeControl(player);
    const speed = new SpeedMenu(player);
    const quality = new QualityMenu(player);
    const statistics = new StatisticsPanel(player);
    const pictureInPicture = new PictureInPictureButton(this.video);
    const fullScreen = new FullScreenButton(player, this.video);
    this.#statistics = statistics;
    this.#parts = [messages, timeline, volume, speed, quality, pictureInPicture, fullScreen];
    this.#parts.push(new MediaSessionBridge(player), new ScreenWakeLock(player));

    // The bar has the same button, so this one is only for the pointer.
    Object.assign(this.#start.node, { tabIndex: -1, ariaHidden: "true" });
    const screen = element("div", { className: "screen" }, this.canvas, this.video, this.#poster.node);
    const centre = element("div", { className: "centre" }, messages.spinner, messages.waiting, messages.error, this.#start.node);
    const left = element("div", { className: "buttons" }, this.#play.node, volume.button, volume.slider, timeline.clock);
    const right = element("div", { className: "buttons" }, speed.node, quality.node, statistics.button);
    right.append(pictureInPicture.node, fullScreen.node);
    const bar = element("div", { className: "bar" }, timeline.slider, element("div", { className: "row" }, left, right));
    this.#frame.append(screen, centre, messages.notice, statistics.node, bar);
    root.adoptedStyleSheets = [STYLE];
    root.append(this.#shape, this.#frame);

    listenToPointer(player, { frame: this.#frame, screen, idleTimer: this.#idleTimer, fullScreen });
    listenToKeys(player, { idleTimer: this.#idleTimer, volume, speed, statistics, fullScreen });
  }

  /** @param {State} state */
  render(state) {
    const { title, isWaiting, surface } = state;
    this.#frame.ariaLabel = title ? `Video: ${title.name}` : "Video";
    if (title) this.#shape.style.aspectRatio = `${title.width} / ${title.height}`;
    this.#frame.classList.toggle("waiting", isWaiting);
    this.#frame.classList.toggle("failed", Boolean(this.#player.error));
    this.canvas.hidden = surface !== "canvas";
    this.video.hidden = surface !== "video";
    this.#renderPlayButtons(isWaiting);
    this.#idleTimer.hold(this.#player.paused || isWaiting);
    for (const part of this.#parts) part.render(state);
  }

  /** A string is an image's address. Null blanks the screen for another title. @param {string | ImageBitmap | null} source */
  showPoster(source) {
    this.#poster.show(source);
  }

  hidePoster() {
    this.#poster.hide();
  }

  /** @param {boolean} isShown */
  showStatistics(isShown) {
    this.#statistics.show(isShown);
  }

  /** @param {boolean} isWaiting */
  #renderPlayButtons(isWaiting) {
    const { paused, ended, error } = this.#player;
    const label = error ? "Try again" : ended ? "Play again" : "Play";
    const icon = error || ended ? "again" : "play";
    this.#start.show(icon, label);
    this.#start.node.hidden = !paused || isWaiting;
    if (paused) this.#play.show(icon, label);
    else this.#play.show("pause", "Pause");
  }
}
