// The position slider, with the buffered ranges on it, and the clock.

/** @import {AmcPlayer} from "../amc-player.js" */
import { seekTo } from "./actions.js";
import { element, setText } from "./dom.js";
import { clockTime } from "./format.js";

export class Timeline {
  slider = element("input", { type: "range", className: "seek", step: "any", value: "0", ariaLabel: "Position" });
  clock = element("span", { className: "time" });
  #player;
  #isScrubbing = false;

  /** @param {AmcPlayer} player */
  constructor(player) {
    this.#player = player;
    this.slider.oninput = () => {
      this.#isScrubbing = true;
      this.#showPosition(this.slider.valueAsNumber);
    };
    this.slider.onchange = () => {
      this.#isScrubbing = false;
      seekTo(player, this.slider.valueAsNumber);
    };
    // A drag that ends where it began changes nothing.
    this.slider.onpointerup = this.slider.onpointercancel = () => {
      this.#isScrubbing = false;
    };
  }

  render() {
    const { duration, currentTime } = this.#player;
    this.slider.max = `${duration || 1}`;
    this.slider.disabled = !duration;
    if (!this.#isScrubbing) this.#showPosition(currentTime);
    this.#showBuffered();
  }

  /** @param {number} position */
  #showPosition(position) {
    const elapsed = clockTime(position);
    const total = clockTime(this.#player.duration);
    this.slider.valueAsNumber = position;
    this.slider.ariaValueText = `${elapsed} of ${total}`;
    this.slider.style.setProperty("--filled", this.#share(position));
    setText(this.clock, `${elapsed} / ${total}`);
  }

  /** Each range becomes a stripe of a gradient. */
  #showBuffered() {
    const { buffered } = this.#player;
    const stops = ["transparent 0"];
    for (let index = 0; index < buffered.length; index++) {
      stops.push(`transparent 0 ${this.#share(buffered.start(index))}`);
      stops.push(`var(--loaded) 0 ${this.#share(buffered.end(index))}`);
    }
    stops.push("transparent 0");
    this.slider.style.setProperty("--buffered", `linear-gradient(to right, ${stops.join(", ")})`);
  }

  /** @param {number} seconds */
  #share(seconds) {
    return `${Math.min((100 * seconds) / (this.#player.duration || Infinity), 100)}%`;
  }
}
