// All that the visitor sees and touches. It steers the player only through that one's public properties.

/** @import {AmcPlayer} from "../amc-player.js" */
/** @import {Rendition, TitleInfo} from "../wire/messages.js" */
import { element, iconButton, setText } from "./dom.js";
import { bitRate, clockTime, sessionFigures } from "./format.js";
import { Poster } from "./poster.js";
import { STYLE } from "./style.js";

/** @typedef {{title: TitleInfo | null, isWaiting: boolean, surface?: "video" | "canvas", canChooseRendition?: boolean, buffered?: number, renditions?: Rendition[], notice: string | null}} State */

const IDLE_MS = 2500;
const STATISTICS_MS = 1000;
const [SEEK_STEP, VOLUME_STEP] = [5, 0.1];

export class Controls {
  canvas = element("canvas", { ariaHidden: "true" });
  video = element("video", { playsInline: true, ariaHidden: "true" });
  #player;
  #poster = new Poster();
  #start = iconButton("start", () => this.#togglePlay());
  #play = iconButton("", () => this.#togglePlay());
  #mute = iconButton("", () => this.#toggleMute());
  #statistics = iconButton("", () => this.showStatistics(this.#panel.hidden === true));
  #fullScreen = iconButton("", () => this.#toggleFullScreen());
  #seek = element("input", { type: "range", className: "seek", step: "any", value: "0", ariaLabel: "Position" });
  #volume = element("input", { type: "range", className: "volume", max: "1", step: "0.05", ariaLabel: "Volume" });
  #quality = element("select", { ariaLabel: "Quality", hidden: true });
  #time = element("span", { className: "time" });
  #notice = element("p", { className: "notice", role: "status" });
  #error = element("p", { className: "error", role: "alert" });
  #panel = element("dl", { ariaLabel: "Statistics", hidden: true, tabIndex: 0 });
  #frame = element("div", { className: "frame", role: "group" });
  /** @type {Rendition[]} */
  #renditions = [];
  #isScrubbing = false;
  #idleTimer = 0;
  #statisticsTimer = 0;

  /** @param {AmcPlayer} player @param {ShadowRoot} root */
  constructor(player, root) {
    this.#player = player;
    const screen = element("div", { className: "screen" }, this.canvas, this.video, this.#poster.node);
    const row = element("div", { className: "row" }, this.#play.node, this.#mute.node, this.#volume, this.#time);
    row.append(this.#quality, this.#statistics.node, this.#fullScreen.node);
    const bar = element("div", { className: "bar" }, this.#seek, row);
    const centre = element("div", { className: "centre" }, element("div", { className: "spinner" }), this.#error, this.#start.node);
    this.#frame.append(screen, centre, this.#notice, this.#panel, bar);
    root.adoptedStyleSheets = [STYLE];
    root.append(this.#frame);
    this.#statistics.show("statistics", "Statistics");
    this.showStatistics(false);
    this.#showFullScreen();
    this.#listen(screen);
  }

  /** @param {State} state */
  render({
    title,
    isWaiting,
    surface,
    canChooseRendition,
    buffered = 0,
    renditions = (canChooseRendition && title?.renditions) || [],
    notice,
  }) {
    const { paused, ended, muted, volume, error, transport, rendition } = this.#player;
    const action = error ? "Try again" : ended ? "Play again" : "Play";
    const icon = error || ended ? "again" : "play";
    this.#frame.ariaLabel = title ? `Video: ${title.name}` : "Video";
    if (title) this.#frame.style.aspectRatio = `${title.width} / ${title.height}`;
    this.#frame.classList.toggle("paused", paused);
    this.#frame.classList.toggle("waiting", isWaiting);
    this.#frame.classList.toggle("failed", Boolean(error));
    this.canvas.hidden = surface ? surface === "video" : transport === "webrtc";
    this.video.hidden = !this.canvas.hidden;
    this.#start.show(icon, action);
    // The bar has the same button, so this one is only for the pointer.
    Object.assign(this.#start.node, { hidden: !paused || isWaiting, tabIndex: -1, ariaHidden: "true" });
    this.#play.show(paused ? icon : "pause", paused ? action : "Pause");
    this.#mute.show(muted || !volume ? "muted" : "sound", muted ? "Unmute" : "Mute");
    this.#volume.valueAsNumber = muted ? 0 : volume;
    this.#volume.style.setProperty("--filled", `${100 * this.#volume.valueAsNumber}%`);
    this.#showRenditions(renditions, rendition);
    Object.assign(this.#seek, { max: title?.duration ?? 1, disabled: !title });
    if (!this.#isScrubbing) this.#showTime(this.#player.currentTime, buffered);
    setText(this.#notice, notice ?? "");
    setText(this.#error, error ? `Cannot play: ${error.message}.` : "");
  }

  /** @param {string | ImageBitmap | null} source */
  showPoster(source) {
    this.#poster.show(source);
  }

  hidePoster() {
    this.#poster.hide();
  }

  /** @param {boolean} isShown */
  showStatistics(isShown) {
    this.#panel.hidden = !isShown;
    this.#statistics.node.ariaPressed = `${isShown}`;
    clearInterval(this.#statisticsTimer);
    if (!isShown) return;
    this.#statisticsTimer = setInterval(() => this.#fillPanel(), STATISTICS_MS);
    this.#fillPanel();
  }

  /** @param {HTMLElement} screen */
  #listen(screen) {
    const player = this.#player;
    let wasIdle = false;
    // A finger's first tap only brings the controls back.
    screen.onpointerdown = ({ pointerType }) => {
      wasIdle = pointerType !== "mouse" && !player.paused && !this.#frame.classList.contains("active");
    };
    screen.onclick = () => wasIdle || this.#togglePlay();
    screen.ondblclick = () => this.#toggleFullScreen();
    for (const event of ["pointermove", "pointerdown", "keydown"]) player.addEventListener(event, () => this.#wake());
    player.addEventListener("keydown", (event) => this.#onKey(event));
    player.addEventListener("fullscreenchange", () => this.#showFullScreen());
    this.#seek.oninput = () => {
      this.#isScrubbing = true;
      this.#showTime(this.#seek.valueAsNumber, 0);
    };
    this.#seek.onchange = () => {
      this.#isScrubbing = false;
      player.currentTime = this.#seek.valueAsNumber;
    };
    this.#seek.onpointerup = this.#seek.onpointercancel = () => {
      this.#isScrubbing = false;
    };
    this.#volume.oninput = () => Object.assign(player, { volume: this.#volume.valueAsNumber, muted: false });
    this.#quality.onchange = () => {
      player.rendition = this.#quality.selectedIndex ? this.#quality.selectedIndex - 1 : null;
    };
  }

  /** @param {KeyboardEvent} event */
  #onKey(event) {
    const player = this.#player;
    const [target] = event.composedPath();
    const isOwnKey = target instanceof HTMLButtonElement ? event.key === " " : target === this.#volume && event.key.length > 1;
    if (isOwnKey || target === this.#quality || event.ctrlKey || event.metaKey || event.altKey) return;
    const seekTo = (/** @type {number} */ currentTime) => Object.assign(player, { currentTime });
    const turn = (/** @type {number} */ by) =>
      Object.assign(player, { volume: Math.min(Math.max(player.volume + by, 0), 1), muted: false });
    /** @type {Record<string, () => unknown>} */
    const actions = {
      " ": () => this.#togglePlay(),
      k: () => this.#togglePlay(),
      m: () => this.#toggleMute(),
      f: () => this.#toggleFullScreen(),
      s: () => this.#statistics.node.click(),
      ArrowLeft: () => seekTo(player.currentTime - SEEK_STEP),
      ArrowRight: () => seekTo(player.currentTime + SEEK_STEP),
      ArrowDown: () => turn(-VOLUME_STEP),
      ArrowUp: () => turn(VOLUME_STEP),
      Home: () => seekTo(0),
    };
    if (!(event.key in actions)) return;
    event.preventDefault();
    actions[event.key]();
  }

  #wake() {
    this.#frame.classList.add("active");
    clearTimeout(this.#idleTimer);
    this.#idleTimer = setTimeout(() => this.#frame.classList.remove("active"), IDLE_MS);
  }

  #togglePlay() {
    if (this.#player.paused) Promise.resolve(this.#player.play()).catch(() => {});
    else this.#player.pause();
  }

  #toggleMute() {
    this.#player.muted = !this.#player.muted;
  }

  #toggleFullScreen() {
    if (!document.fullscreenEnabled) return;
    (this.#player.matches(":fullscreen") ? document.exitFullscreen() : this.#player.requestFullscreen()).catch(() => {});
  }

  #showFullScreen() {
    const isFull = this.#player.matches(":fullscreen");
    this.#fullScreen.show(isFull ? "shrink" : "enlarge", isFull ? "Leave full screen" : "Full screen");
    this.#fullScreen.node.hidden = !document.fullscreenEnabled;
  }

  /** @param {number} position @param {number} buffered */
  #showTime(position, buffered) {
    const duration = this.#player.duration || 0;
    const share = (/** @type {number} */ seconds) => `${Math.min((100 * seconds) / (duration || 1), 100)}%`;
    this.#seek.valueAsNumber = position;
    this.#seek.ariaValueText = `${clockTime(position)} of ${clockTime(duration)}`;
    this.#seek.style.setProperty("--filled", share(position));
    this.#seek.style.setProperty("--buffered", share(position + buffered));
    setText(this.#time, `${clockTime(position)} / ${clockTime(duration)}`);
  }

  /** @param {Rendition[]} renditions @param {number | null} chosen */
  #showRenditions(renditions, chosen) {
    if (renditions.length && renditions !== this.#renditions) {
      this.#renditions = renditions;
      const names = renditions.map(({ height, bitrate }) => `${height}p, ${bitRate(bitrate)}`);
      this.#quality.replaceChildren(...["Auto", ...names].map((name) => new Option(name)));
    }
    this.#quality.hidden = renditions.length < 2;
    const index = (chosen ?? -1) + 1;
    if (this.#quality.selectedIndex !== index) this.#quality.selectedIndex = index;
  }

  async #fillPanel() {
    const { player, session } = await this.#player.statistics();
    const rows = [...player, ...(session ? sessionFigures(session) : [["Session", "none"]])];
    this.#panel.replaceChildren(...rows.flatMap(([label, value]) => [element("dt", {}, label), element("dd", {}, value)]));
  }
}
