// One timer for any number of deadlines, of which the earliest counts.

import { now } from "./decode/presenter.js";

export class Alarm {
  #onRing;
  #timer = 0;
  #deadline = Infinity;

  /** @param {() => void} onRing */
  constructor(onRing) {
    this.#onRing = onRing;
  }

  /** @param {number} deadline */
  ringBy(deadline) {
    if (deadline >= this.#deadline) return;
    clearTimeout(this.#timer);
    this.#deadline = deadline;
    this.#timer = setTimeout(() => this.ring(), Math.ceil(1000 * Math.max(deadline - now(), 0)));
  }

  /** A hidden page's timers are slow, and a flood of datagrams starves them, so other events must stand in. */
  ringIfDue() {
    if (now() >= this.#deadline) this.ring();
  }

  ring() {
    this.cancel();
    this.#onRing();
  }

  cancel() {
    clearTimeout(this.#timer);
    this.#deadline = Infinity;
  }
}
