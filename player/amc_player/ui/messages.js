// What the player says in words. Screen readers announce each of these.

/** @import {AmcPlayer} from "../amc-player.js" */
/** @import {State} from "./state.js" */
import { element, setText } from "./dom.js";

const SHORT_WAIT_MS = 500; // not worth a word, as after most seeks

export class Messages {
  spinner = element("div", { className: "spinner" });
  waiting = element("p", { className: "wait", ariaLive: "polite" });
  notice = element("p", { className: "notice", role: "status" });
  error = element("p", { className: "error", role: "alert" });
  #player;
  #wasWaiting = false;
  #timer = 0;

  /** @param {AmcPlayer} player */
  constructor(player) {
    this.#player = player;
  }

  /** @param {State} state */
  render({ isWaiting, notice }) {
    const { error } = this.#player;
    setText(this.notice, notice ?? "");
    setText(this.error, error ? `Cannot play: ${error.message}.` : "");
    if (isWaiting === this.#wasWaiting) return;
    this.#wasWaiting = isWaiting;
    clearTimeout(this.#timer);
    if (isWaiting) this.#timer = setTimeout(() => setText(this.waiting, "Waiting for the video…"), SHORT_WAIT_MS);
    else setText(this.waiting, "");
  }
}
