// Full screen. An iPhone grants it only to a <video>, which then has the system's own controls.

/** @import {AmcPlayer} from "../amc-player.js" */
import { iconButton } from "./dom.js";

export class FullScreenButton {
  #button = iconButton("", () => this.toggle());
  node = this.#button.node;
  #player;
  #video;

  /** @param {AmcPlayer} player @param {HTMLVideoElement & {webkitEnterFullscreen?: () => void}} video */
  constructor(player, video) {
    this.#player = player;
    this.#video = video;
    player.addEventListener("fullscreenchange", () => {
      // The page may have asked for it, from a button that can no longer be seen.
      if (this.#isFull && !player.matches(":focus-within")) player.focus();
      this.render();
    });
    video.addEventListener("loadedmetadata", () => this.render());
    video.addEventListener("emptied", () => this.render());
  }

  render() {
    if (this.#isFull) this.#button.show("shrink", "Leave full screen");
    else this.#button.show("enlarge", "Full screen");
    const canEnlargeVideo = !this.#video.hidden && Boolean(this.#video.webkitEnterFullscreen);
    this.node.hidden = !document.fullscreenEnabled && !canEnlargeVideo;
    this.node.disabled = !document.fullscreenEnabled && this.#video.readyState === HTMLMediaElement.HAVE_NOTHING;
  }

  /** If the browser refuses, all stays as it is. */
  toggle() {
    this.#request().catch(() => {});
  }

  async #request() {
    if (this.#isFull) await document.exitFullscreen();
    else if (document.fullscreenEnabled) await this.#player.requestFullscreen();
    else if (!this.#video.hidden) this.#video.webkitEnterFullscreen?.();
  }

  get #isFull() {
    return document.fullscreenEnabled && this.#player.matches(":fullscreen");
  }
}
