// How long the decoder takes, from a picture's turn to its frame. Picture and sound both wait that long, and so stay in step.
//
// Each change costs a gap or a jump in the sound. So the delay follows what most recent frames needed, and not the odd
// slow one, such as that after a group was decoded again. It rises soon, and falls only when that gains enough.

const WINDOW = 30; // frames
const TOLERATED = 5; // of those, which may be late
// These are all in seconds.
const LEAST = 0.05; // which sound needs to reach the audio thread from a busy page
const MOST = 2;
const MARGIN = 0.02;
const WORTH_FALLING = 0.04;
const MOST_BACKLOG = 0.25;

export class DecoderDelay {
  seconds = LEAST;
  /** The decoder does not keep up. One that is late by a steady amount does. */
  isBehind = false;
  /** @type {number[]} */
  #recent = [];
  #shortest = Infinity;

  /** @param {number} seconds What one frame took. */
  measure(seconds) {
    this.#shortest = Math.min(this.#shortest, seconds);
    this.isBehind = seconds - this.#shortest > MOST_BACKLOG;
    this.#recent.push(seconds);
    if (this.#recent.length > WINDOW) this.#recent.shift();
    const needed = this.#recent.toSorted((a, b) => b - a)[TOLERATED] ?? 0;
    const wanted = Math.min(Math.max(needed + MARGIN, LEAST), MOST);
    if (needed > this.seconds || wanted < this.seconds - WORTH_FALLING) this.seconds = wanted;
  }
}
