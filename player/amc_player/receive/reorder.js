// From decoding order to display order. Each tick is shown `depth` ticks after it is decoded:
//
//     tick      0  1  2  3  4  5  6
//     decoded   I0 P4 B2 B1 B3
//     shown           I0 B1 B2 B3 P4
//
// A *place* counts the intervals shown in a session. Unlike ticks, places go on evenly across a seek.

/**
 * @typedef {{tick: number, display: number, isClean: boolean}} WaitingPicture
 * @typedef {{tick: number, display: number, jumps: number}} Interval
 */

export class DisplayQueue {
  place = 0;
  #nextFree = 0;
  #firstPlace = 0; // of tick 0, had the play range begun there
  /** @type {(Interval | null)[]} */
  #intervals;
  /** By place. @type {Map<number, WaitingPicture>} */
  #waiting = new Map();

  /** @param {number} depth */
  constructor(depth) {
    this.#intervals = Array(depth).fill(null);
  }

  get hasMore() {
    return this.place < this.#nextFree;
  }

  /** @param {number} tick */
  placeOf(tick) {
    return this.#firstPlace + tick;
  }

  /** A play range begins. Pictures of the last one close up, where some will never come. @param {number} tick */
  start(tick) {
    this.#firstPlace = this.#nextFree - tick;
    let limit = this.#nextFree;
    const latestFirst = [...this.#waiting].sort(([a], [b]) => b - a);
    this.#waiting.clear();
    for (const [place, picture] of latestFirst) {
      limit = Math.min(place, limit - 1);
      this.#waiting.set(limit, picture);
    }
  }

  /** @param {number} place @param {WaitingPicture} picture */
  add(place, picture) {
    if (place >= this.place) this.#waiting.set(place, picture);
  }

  /** Takes the interval of the tick that ends, if the title has one, and gives that to show. @param {Interval | null} newest */
  advance(newest) {
    this.#intervals.push(newest);
    if (newest) this.#nextFree++;
    const shown = this.#intervals.shift();
    if (!shown) return null;
    const picture = this.#waiting.get(this.place);
    this.#waiting.delete(this.place++);
    return { ...shown, picture };
  }
}
