// The packets of one picture.

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {Media} from "../wire/parity.js" */
import { depacketise, startsPicture } from "../wire/h264.js";

export class PicturePackets {
  /** The lowest sequence number, and the highest. */
  first = Infinity;
  last = -Infinity;
  #hasMarker = false;
  #hasStart = false;
  /** @type {Map<number, Bytes>} */
  #payloads = new Map();

  /** @param {Media} media */
  add({ sequence, marker, payload }) {
    this.#payloads.set(sequence, payload);
    if (sequence < this.first) [this.first, this.#hasStart] = [sequence, startsPicture(payload)];
    this.last = Math.max(this.last, sequence);
    this.#hasMarker ||= marker;
  }

  get isEmpty() {
    return this.#payloads.size === 0;
  }

  get isWhole() {
    return this.#hasStart && this.#hasMarker && this.#payloads.size === this.last - this.first + 1;
  }

  nals() {
    return depacketise([...this.#payloads].sort(([a], [b]) => a - b));
  }
}
