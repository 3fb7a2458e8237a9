// Handing the store's sound to a Media Source track.
//
// Packets follow each other without a gap through the laps of a loop. Each lap begins with the first
// of those slots that starts in it, so sound and picture never drift apart.

/** @import {GroupStore} from "../groups/store.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {Track} from "./source.js" */
import { firstPacket, PACKET_SAMPLES, pictureOfPacket } from "../wire/opus.js";
import { mediaSegment, soundInitialisation } from "./mp4.js";

export class SoundFeeder {
  #track;
  #store;
  #description;
  #slot = 0; // It is the next to fill.

  /** @param {Track} track @param {GroupStore} store @param {Description} description */
  constructor(track, store, description) {
    this.#track = track;
    this.#store = store;
    this.#description = description;
  }

  /** The first position whose sound has not all been handed over. */
  get until() {
    return pictureOfPacket(this.#slot, this.#description);
  }

  /** @param {number} position */
  restart(position) {
    const picture = position % this.#description.frames;
    this.#slot = firstPacket(position - picture, this.#description) + this.#store.firstSound(picture);
    this.#track.append(soundInitialisation());
  }

  /** Hands over what the store has of the packets that start before a position. @param {number} limit */
  feed(limit) {
    const first = this.#slot;
    const samples = [];
    for (const stop = firstPacket(limit, this.#description); this.#slot < stop; this.#slot++) {
      const lapStart = this.until - (this.until % this.#description.frames);
      const packet = this.#store.sound(this.#slot - firstPacket(lapStart, this.#description));
      if (!packet) break;
      samples.push({ parts: [packet], isKey: true, compositionOffset: 0 });
    }
    if (samples.length) this.#track.append(mediaSegment(samples, first * PACKET_SAMPLES, PACKET_SAMPLES));
  }
}
