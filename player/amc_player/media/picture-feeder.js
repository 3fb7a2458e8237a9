// Handing the store's pictures to a Media Source track.
//
// What has been handed over has no hole in display order, since a browser would jump over a small one.
// Positions count pictures in display order, and go on counting through the laps of a loop.

/** @import {GroupStore, HeldPicture} from "../groups/store.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {Track} from "./source.js" */
import { colourOf } from "../decode/parameter-sets.js";
import { fromBase64 } from "../wire/bytes.js";
import { mediaSegment, videoInitialisation, withLengths } from "./mp4.js";

/** @typedef {{start: number, stop: number, version: HeldPicture[]}} FedGroup */

export class PictureFeeder {
  /** The first position that has not been handed over. */
  until = 0;
  #track;
  #store;
  #description;
  #colour;
  /** In order. The last may be handed over only in part. @type {FedGroup[]} */
  #groups = [];
  /** That of the last initialisation segment. */
  #sps = "";

  /** @param {Track} track @param {GroupStore} store @param {Description} description */
  constructor(track, store, description) {
    this.#track = track;
    this.#store = store;
    this.#description = description;
    this.#colour = colourOf(description.renditions);
  }

  /** The browser needs nothing before this position. */
  get since() {
    return this.#groups[0]?.start ?? this.until;
  }

  /** Tells whether the browser has been given a position, in the version that the store has now. @param {number} position */
  hasGiven(position) {
    const group = this.#groups.find(({ start, stop }) => start <= position && position < stop);
    return group !== undefined && position < this.until && group.version === this.#versionAt(group.start);
  }

  /** Begins again, with the key picture at or before a position. @param {number} position */
  restart(position) {
    const picture = position % this.#description.frames;
    this.until = position - picture + this.#store.structure.keys[picture];
    this.#groups = [];
    this.#sps = "";
  }

  /** @param {number} position */
  forgetBefore(position) {
    while (this.#groups.length > 1 && this.#groups[0].stop <= position) this.#groups.shift();
  }

  /** Goes back to the first group from a position on that the store now has in another version. @param {number} position */
  reviseFrom(position) {
    const index = this.#groups.findIndex(({ start, version }) => start >= position && this.#versionAt(start) !== version);
    if (index < 0) return;
    this.until = this.#groups[index].start;
    this.#groups.length = index;
  }

  /** Whether the rest of a group that it has begun comes only in another version. */
  get isStranded() {
    const last = this.#groups.at(-1);
    return last !== undefined && last.version.length < last.stop - last.start && this.#versionAt(last.start).length > last.version.length;
  }

  /** Hands over what the store has, up to a position or a little beyond. @param {number} limit */
  feed(limit) {
    while (this.until < limit) {
      const last = this.#groups.at(-1);
      const group = last && this.until < last.stop ? last : this.#groupAt(this.until);
      const stop = this.#wholeUntil(group, limit);
      if (stop === this.until) return;
      if (group !== last) this.#groups.push(group);
      this.#append(group, stop);
    }
  }

  /** @param {number} start */
  #versionAt(start) {
    return this.#store.groupOf(start % this.#description.frames).pictures;
  }

  /** @param {number} start @returns {FedGroup} */
  #groupAt(start) {
    const { span, pictures } = this.#store.groupOf(start % this.#description.frames);
    return { start, stop: start + span.stop - span.start, version: pictures };
  }

  /** Returns how many places later a picture is shown than decoded. @param {number} number */
  #delayOf(number) {
    const picture = number % this.#description.frames;
    return this.#store.structure.displays[picture] - picture;
  }

  /** Returns a position up to which decoding order and display order hold the same pictures. @param {FedGroup} group @param {number} limit */
  #wholeUntil({ start, version }, limit) {
    let whole = this.until;
    let latest = 0;
    for (let number = this.until; number < start + version.length && whole < limit; number++) {
      latest = Math.max(latest, number + this.#delayOf(number));
      if (latest === number) whole = number + 1;
    }
    return whole;
  }

  /** Tells the browser of a new size. @param {number} rendition */
  #announce(rendition) {
    const { renditions, rateNumerator } = this.#description;
    const { sps, pps, width, height } = renditions[rendition];
    if (sps === this.#sps) return;
    this.#sps = sps;
    const format = { sps: fromBase64(sps), pps: fromBase64(pps), width, height, colour: this.#colour };
    this.#track.append(videoInitialisation(format, rateNumerator));
  }

  /** @param {FedGroup} group @param {number} stop */
  #append({ start, version }, stop) {
    const duration = this.#description.rateDenominator;
    const samples = version.slice(this.until - start, stop - start).map(({ nals }, index) => ({
      parts: withLengths(nals),
      isKey: this.until + index === start,
      compositionOffset: this.#delayOf(this.until + index) * duration,
    }));
    this.#announce(version[0].rendition);
    this.#track.append(mediaSegment(samples, this.until * duration, duration));
    this.until = stop;
  }
}
