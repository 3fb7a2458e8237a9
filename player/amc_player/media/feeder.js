// Keeping a Media Source fed from the store, a little ahead of the picture that is shown.
//
// The store is the buffer. The browser gets only what it will soon need, and gets a group again if a
// better version comes in time. It never gets sound past the pictures, since it would play that
// sound and drop the pictures that then came late.

/** @import {GroupStore} from "../groups/store.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {VideoSource} from "./source.js" */
import { parameterSetsOf } from "../decode/parameter-sets.js";
import { PictureFeeder } from "./picture-feeder.js";
import { SoundFeeder } from "./sound-feeder.js";

/** A browser's decoder may want so many pictures beyond one, before it shows that one. */
export const DECODER_PICTURES = 16;
const LEAD = 10; // These seconds outlast a page that is busy or hidden.
const STEP = 2; // So many seconds at a time let the browser start on the first while it gets the rest.
const SETTLED = 1; // A group that starts within so many seconds is too near to exchange.
const BEHIND = 5; // seconds

export class Feeder {
  #source;
  #rate;
  #end;
  #tracks;
  #pictures;
  #sound;
  #begunAt = 0; // There is no sound before this position.
  #removedUntil = 0;

  /** @param {VideoSource} source It has opened. @param {GroupStore} store @param {Description} description @param {() => void} onIdle */
  constructor(source, store, description, onIdle) {
    const { frames, rateNumerator, rateDenominator, renditions } = description;
    this.#source = source;
    this.#rate = rateNumerator / rateDenominator;
    this.#end = store.isLooping ? Infinity : frames;
    source.duration = frames / this.#rate;
    const video = source.addTrack(`video/mp4; codecs="${parameterSetsOf(renditions[0]).codec}"`, onIdle);
    const sound = description.sound && source.addTrack('audio/mp4; codecs="opus"', onIdle);
    this.#tracks = sound ? [video, sound] : [video];
    this.#pictures = new PictureFeeder(video, store, description);
    this.#sound = sound && new SoundFeeder(sound, store, description);
  }

  get isIdle() {
    return this.#tracks.every((track) => track.isIdle);
  }

  /** The first position that the browser lacks. It is infinite if the browser has all the rest. */
  get until() {
    const until = Math.min(this.#pictures.until, this.#sound?.until ?? Infinity);
    return until < this.#end ? until : Infinity;
  }

  /** Whether it can go on only after a restart. */
  get isStranded() {
    return this.#pictures.isStranded;
  }

  /** Tells whether the browser can go to a position with what it has. @param {number} position */
  hasGiven(position) {
    return position >= this.#begunAt && position < this.until && this.#pictures.hasGiven(position);
  }

  /** Empties the browser's buffers, to fill them from a position on. @param {number} position */
  restart(position) {
    for (const track of this.#tracks) track.clear();
    this.#pictures.restart(position);
    this.#sound?.restart(position);
    this.#begunAt = position;
    this.#removedUntil = this.#pictures.since;
  }

  /** @param {number} position That of the picture that is shown. @param {number} speed */
  feed(position, speed) {
    for (const track of this.#tracks) track.resume();
    if (!this.isIdle) return;
    const pictures = this.#pictures;
    const countFor = (/** @type {number} */ seconds) => Math.ceil(seconds * Math.max(speed, 1) * this.#rate);
    pictures.reviseFrom(position + countFor(SETTLED));
    const stepEnd = Math.max(pictures.until, position) + countFor(STEP) + DECODER_PICTURES;
    pictures.feed(Math.min(stepEnd, position + countFor(LEAD) + DECODER_PICTURES, this.#end));
    this.#sound?.feed(pictures.until);
    this.#removeBehind(position);
    if (this.isIdle && this.until === Infinity) this.#source.end();
  }

  /** @param {number} position */
  #removeBehind(position) {
    const behind = BEHIND * this.#rate;
    this.#pictures.forgetBefore(position - behind);
    const { since } = this.#pictures;
    if (since < this.#removedUntil + behind) return;
    this.#removedUntil = since;
    // A removal goes on up to the next key picture.
    for (const track of this.#tracks) track.removeBefore((since - 0.5) / this.#rate);
  }
}
