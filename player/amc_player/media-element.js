// The parts of HTMLMediaElement that a custom element must make for itself.

/** A script cannot construct a real one. @param {[start: number, end: number][]} ranges @returns {TimeRanges} */
export function timeRangesOf(ranges) {
  const rangeAt = (/** @type {number} */ index) => {
    if (!ranges[index]) throw new DOMException(`there is no range ${index}`, "IndexSizeError");
    return ranges[index];
  };
  return { length: ranges.length, start: (index) => rangeAt(index)[0], end: (index) => rangeAt(index)[1] };
}

/** The promises that play() has made, and that are not yet settled. */
export class PlayPromises {
  /** @type {{resolve: () => void, reject: (reason: Error) => void}[]} */
  #pending = [];

  add() {
    /** @type {Promise<void>} */
    const promise = new Promise((resolve, reject) => this.#pending.push({ resolve, reject }));
    promise.catch(() => {}); // A page that ignores the promise has made no mistake.
    return promise;
  }

  resolve() {
    for (const { resolve } of this.#pending.splice(0)) resolve();
  }

  /** @param {Error} reason */
  reject(reason) {
    for (const { reject } of this.#pending.splice(0)) reject(reason);
  }
}

/** Keeps a copy of each of the host's <track> children in the video, which heeds only its own. @param {HTMLElement} host @param {HTMLVideoElement} video */
export function mirrorTracks(host, video) {
  /** @type {Map<Element, Element>} */
  const copies = new Map();
  const mirror = () => {
    for (const [track, copy] of copies) {
      if (track.parentNode === host) continue;
      copy.remove();
      copies.delete(track);
    }
    for (const track of host.querySelectorAll(":scope > track")) {
      if (!copies.has(track)) copies.set(track, video.appendChild(/** @type {Element} */ (track.cloneNode())));
    }
  };
  new MutationObserver(mirror).observe(host, { childList: true });
  mirror();
}
