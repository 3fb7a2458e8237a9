// Drawing each frame at its time.

const HALF_REFRESH = 0.008; // seconds
const MOST_LATENESS = 0.2; // of a frame out of the decoder, beyond which that is too slow

export const now = () => performance.now() / 1000;

export class Presenter {
  drawn = 0;
  /** Frames that a later one overtook before the screen was refreshed. */
  dropped = 0;
  isBehind = false;
  #canvas;
  /** @type {{frame: VideoFrame, at: number, onDrawn: () => void}[]} */
  #waiting = [];
  #request = 0;
  #isClosed = false;

  /** @param {HTMLCanvasElement} canvas */
  constructor(canvas) {
    this.#canvas = canvas;
  }

  /** It closes the frame. @param {VideoFrame} frame @param {number} at @param {() => void} onDrawn */
  add(frame, at, onDrawn) {
    if (this.#isClosed) return frame.close();
    this.isBehind = now() - at > MOST_LATENESS;
    this.#waiting.push({ frame, at, onDrawn });
    this.#waiting.sort((a, b) => a.at - b.at);
    // A hidden page is never refreshed, and the decoder would run out of frames.
    if (document.hidden) this.#drawDue();
    this.#request ||= requestAnimationFrame(() => this.#refresh());
  }

  close() {
    this.#isClosed = true;
    cancelAnimationFrame(this.#request);
    for (const { frame } of this.#waiting.splice(0)) frame.close();
  }

  #refresh() {
    this.#drawDue();
    this.#request = this.#waiting.length && requestAnimationFrame(() => this.#refresh());
  }

  #drawDue() {
    const due = this.#waiting.splice(0, this.#waiting.findLastIndex(({ at }) => at <= now() + HALF_REFRESH) + 1);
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
