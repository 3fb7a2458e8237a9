// The sound button and the volume slider.

/** @import {AmcPlayer} from "../amc-player.js" */
import { element, iconButton } from "./dom.js";

export class VolumeControl {
  #button = iconButton("", () => this.toggleMute());
  button = this.#button.node;
  slider = element("input", { type: "range", className: "volume", max: "1", step: "0.05", ariaLabel: "Volume" });
  #player;
  /** What the button restores after the volume was turned down to 0. */
  #audibleVolume = 1;
  #isDragging = false;

  /** @param {AmcPlayer} player */
  constructor(player) {
    this.#player = player;
    this.slider.oninput = () => {
      this.#isDragging = true;
      this.#set(this.slider.valueAsNumber);
    };
    this.slider.onchange = () => {
      this.#isDragging = false;
      this.render();
    };
  }

  render() {
    const { volume } = this.#player;
    // A drag to 0 passes through volumes that nobody chose.
    if (volume && !this.#isDragging) this.#audibleVolume = volume;
    if (this.#level) this.#button.show("sound", "Mute");
    else this.#button.show("muted", "Unmute");
    this.slider.valueAsNumber = this.#level;
    this.slider.ariaValueText = `${Math.round(100 * this.#level)}%`;
    this.slider.style.setProperty("--filled", `${100 * this.#level}%`);
  }

  toggleMute() {
    if (this.#level) this.#player.muted = true;
    else this.#set(this.#player.volume || this.#audibleVolume);
  }

  /** @param {number} change */
  turn(change) {
    // Without rounding, ten steps down from 1 would stop just short of 0.
    const volume = Math.round(100 * (this.#player.volume + change)) / 100;
    this.#set(Math.min(Math.max(volume, 0), 1));
  }

  get #level() {
    return this.#player.muted ? 0 : this.#player.volume;
  }

  /** @param {number} volume */
  #set(volume) {
    this.#player.volume = volume;
    this.#player.muted = false;
  }
}
