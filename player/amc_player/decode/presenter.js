// Drawing each frame at its time.

/** @import {DecoderDelay} from "./delay.js" */

const HALF_REFRESH = 0.008; // seconds
const MISSED_REFRESH = 0.1; // seconds after its time, when a frame stops waiting for the screen

export const now = () => performance.now() / 1000;

export class Presenter {
  drawn = 0;
  /** Frames that a later one overtook before the screen was refreshed. */
  dropped = 0;
  #canvas;
  #delay;
  /** @type {{frame: VideoFrame, at: number, onDrawn: () => void}[]} */
  #waiting = [];
  #request = 0;
  #isClosed = false;
  #isInViewport = true;
  #observer = new IntersectionObserver((entries) => {
    this.#isInViewport = entries[entries.length - 1].isIntersecting;
  });

  /** @param {HTMLCanvasElement} canvas @param {DecoderDelay} delay */
  constructor(canvas, delay) {
    this.#canvas = canvas;
    this.#delay = delay;
    this.#observer.observe(canvas);
  }

  /** A browser slows the timers of a hidden page, and of an iframe that is scrolled away, and does not refresh either. */
  get isOffScreen() {
    return document.hidden || !this.#isInViewport;
  }

  /** Draw a frame at `at` plus the decoder's delay, and then close it. @param {VideoFrame} frame @param {number} at @param {() => void} onDrawn */
  add(frame, at, onDrawn) {
    if (this.#isClosed) return frame.close();
    this.#waiting.push({ frame, at, onDrawn });
    this.#waiting.sort((a, b) => a.at - b.at);
    // Where no refresh comes, frames would pile up until the decoder has none left.
    if (this.#lateness(this.#waiting[0].at) > MISSED_REFRESH) this.#drawDue();
    this.#request ||= requestAnimationFrame(() => this.#refresh());
  }

  close() {
    this.#isClosed = true;
    this.#observer.disconnect();
    cancelAnimationFrame(this.#request);
    for (const { frame } of this.#waiting.splice(0)) frame.close();
  }

  /** @param {number} at */
  #lateness(at) {
    return now() - at - this.#delay.seconds;
  }

  #refresh() {
    this.#drawDue();
    this.#request = this.#waiting.length && requestAnimationFrame(() => this.#refresh());
  }

  #drawDue() {
    const count = this.#waiting.findLastIndex(({ at }) => this.#lateness(at) >= -HALF_REFRESH) + 1;
    const due = this.#waiting.splice(0, count);
    const newest = due.at(-1);
    if (!newest) return;
    const { displayWidth: width, displayHeight: height } = newest.frame;
    if (this.#canvas.width !== width || this.#canvas.height !== height) Object.assign(this.#canvas, { width, height });
    this.#canvas.getContext("2d")?.drawImage(newest.frame, 0, 0);
    for (const { frame } of due) frame.close();
    this.drawn++;
    this.dropped += due.length - 1;
    newest.onDrawn();
  }
}
