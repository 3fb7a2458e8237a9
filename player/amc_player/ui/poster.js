// The still picture that covers the screen until the title's first picture.

import { element } from "./dom.js";

/** A canvas needs no leave from the page's content security policy, as a blob's address would. @param {ImageBitmap} bitmap */
function canvasOf(bitmap) {
  const canvas = element("canvas", { width: bitmap.width, height: bitmap.height });
  canvas.getContext("2d")?.drawImage(bitmap, 0, 0);
  return canvas;
}

/** @param {string} address */
function imageOf(address) {
  const image = element("img", { src: address, alt: "", draggable: false });
  image.onerror = () => image.remove();
  return image;
}

export class Poster {
  node = element("div", { className: "poster" });

  /** Null blanks the screen for another title. A poster that comes after the first picture stays hidden. @param {string | ImageBitmap | null} source */
  show(source) {
    if (source === null) {
      this.node.replaceChildren();
      this.node.hidden = false;
    } else this.node.replaceChildren(typeof source === "string" ? imageOf(source) : canvasOf(source));
  }

  hide() {
    this.node.hidden = true;
  }
}
