// The menus for speed and quality.

/** @import {AmcPlayer} from "../amc-player.js" */
/** @import {Quality, State} from "./state.js" */
import { element, setText } from "./dom.js";
import { bitRate } from "./format.js";

const SPEEDS = [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2];

/** A native menu, which every device knows how to show, over a caption that is short enough for a narrow bar. */
class Menu {
  #caption = element("span", { ariaHidden: "true" });
  #select = element("select");
  node = element("div", { className: "menu", hidden: true }, this.#caption, this.#select);

  /** @param {string} label @param {(index: number) => void} onChoice */
  constructor(label, onChoice) {
    this.#select.ariaLabel = label;
    this.#select.title = label;
    this.#select.onchange = () => onChoice(this.#select.selectedIndex);
  }

  /** It writes only what has changed, so as not to disturb an open menu. @param {string[]} entries @param {number} chosen @param {string} caption */
  show(entries, chosen, caption) {
    const shown = [...this.#select.options].map(({ text }) => text);
    if (shown.join("\n") !== entries.join("\n")) this.#select.replaceChildren(...entries.map((entry) => new Option(entry)));
    if (this.#select.selectedIndex !== chosen) this.#select.selectedIndex = chosen;
    setText(this.#caption, caption);
  }
}

export class SpeedMenu {
  #menu = new Menu("Speed", (index) => this.#set(SPEEDS[index]));
  node = this.#menu.node;
  #player;

  /** @param {AmcPlayer} player */
  constructor(player) {
    this.#player = player;
  }

  /** @param {State} state */
  render({ title, surface }) {
    const { playbackRate, transport } = this.#player;
    this.node.hidden = !title || surface !== "video" || transport !== "webtransport";
    const entries = SPEEDS.map((speed) => `${speed}×`);
    this.#menu.show(entries, SPEEDS.indexOf(playbackRate), `${playbackRate}×`);
  }

  slower() {
    this.#set(SPEEDS.findLast((speed) => speed < this.#player.playbackRate));
  }

  faster() {
    this.#set(SPEEDS.find((speed) => speed > this.#player.playbackRate));
  }

  /** @param {number | undefined} speed */
  #set(speed) {
    if (speed && !this.node.hidden) this.#player.playbackRate = speed;
  }
}

/** Like 720p, which counts the shorter side of a portrait picture too. @param {Quality} rendition */
function sizeName({ width, height }) {
  return `${Math.min(width, height)}p`;
}

/** Renditions that would read alike get their numbers. @param {Quality[]} renditions */
function renditionNames(renditions) {
  const names = renditions.map((rendition) => `${sizeName(rendition)}, ${bitRate(rendition.bitrate)}`);
  return names.map((name, index) => (names.indexOf(name) === names.lastIndexOf(name) ? name : `${name} (no. ${index})`));
}

export class QualityMenu {
  #menu = new Menu("Quality", (index) => this.#choose(index));
  node = this.#menu.node;
  #player;

  /** @param {AmcPlayer} player */
  constructor(player) {
    this.#player = player;
  }

  /** @param {State} state */
  render({ title, canChooseRendition }) {
    const renditions = title?.renditions ?? [];
    const index = this.#player.rendition ?? -1;
    const chosen = renditions[index];
    this.node.hidden = !canChooseRendition || renditions.length < 2;
    this.#menu.show(["Auto", ...renditionNames(renditions)], index + 1, chosen ? sizeName(chosen) : "Auto");
  }

  /** @param {number} index */
  #choose(index) {
    this.#player.rendition = index === 0 ? null : index - 1;
  }
}
