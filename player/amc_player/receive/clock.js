// The playout clock. It starts by itself, and the server follows it.

/** @import {SenderState} from "../wire/rtcp.js" */

export class PlayoutClock {
  /** Of the last sender state followed. */
  number = 0;
  #interval;
  #origin = Infinity; // when tick 0 is shown
  #comingOrigin = Infinity; // the same, after a start or a seek that is ready
  /** @type {number | null} */
  #pausedAt = null;
  #isHeld = false;
  #waitedMs = 0;

  /** @param {number} interval */
  constructor(interval) {
    this.#interval = interval;
  }

  get isPaused() {
    return this.#pausedAt !== null;
  }

  get hasComing() {
    return this.#comingOrigin < Infinity;
  }

  /** When a tick is shown: never, while the clock stands. @param {number} tick */
  timeOf(tick, isComing = false) {
    return this.isPaused ? Infinity : (isComing ? this.#comingOrigin : this.#origin) + tick * this.#interval;
  }

  /** @param {number} tick @param {number} now @param {number} latency */
  planStart(tick, now, latency) {
    this.#comingOrigin = (this.#pausedAt ?? now) + latency - tick * this.#interval;
  }

  cancelStart() {
    this.#comingOrigin = Infinity;
  }

  start() {
    [this.#origin, this.#comingOrigin] = [this.#comingOrigin, Infinity];
  }

  /** Stop now, a round trip before the server could say so. @param {number} now */
  hold(now) {
    this.#isHeld = true;
    this.#pausedAt ??= now;
  }

  /** Go on when the server does. */
  release() {
    this.#isHeld = false;
  }

  /** @param {SenderState} state @param {number} now */
  follow({ number, isPaused, waitedMs }, now) {
    let later = Math.max(waitedMs - this.#waitedMs, 0) / 1000;
    if (isPaused || this.#isHeld) this.#pausedAt ??= now;
    else if (this.#pausedAt !== null) [later, this.#pausedAt] = [later + now - this.#pausedAt, null];
    this.#origin += later;
    this.#comingOrigin += later;
    [this.number, this.#waitedMs] = [number, waitedMs];
  }
}
