// Picture in picture, which browsers offer only for a <video> that has loaded.

import { iconButton } from "./dom.js";

export class PictureInPictureButton {
  #button = iconButton("", () => this.#toggle());
  node = this.#button.node;
  #video;

  /** @param {HTMLVideoElement} video */
  constructor(video) {
    this.#video = video;
    this.#button.show("inset", "Picture in picture");
    for (const event of ["loadedmetadata", "emptied", "enterpictureinpicture", "leavepictureinpicture"]) {
      video.addEventListener(event, () => this.render());
    }
  }

  render() {
    // The small window would stay open and blank while the canvas plays.
    if (this.#video.hidden && this.#isActive) this.#toggle();
    this.node.hidden = !document.pictureInPictureEnabled || this.#video.hidden;
    this.node.disabled = this.#video.readyState === HTMLMediaElement.HAVE_NOTHING;
    this.node.ariaPressed = `${this.#isActive}`;
  }

  /** If the browser refuses, all stays as it is. */
  #toggle() {
    const request = this.#isActive ? document.exitPictureInPicture() : this.#video.requestPictureInPicture();
    request.catch(() => {});
  }

  get #isActive() {
    const root = /** @type {ShadowRoot} */ (this.#video.getRootNode());
    return root.pictureInPictureElement === this.#video;
  }
}
