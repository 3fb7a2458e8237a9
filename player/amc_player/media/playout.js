// Playing a store in a <video>. The video's own clock runs, and is held at a rate of 0 while the gate is shut.
//
// Times are the video's, which go on through the laps of a loop. `position` and `seconds` are the title's.

/** @import {Listener, Wishes} from "../engine.js" */
/** @import {Playout} from "../groups/receiver.js" */
/** @import {GroupStore} from "../groups/store.js" */
/** @import {Viewer} from "../receive/modes.js" */
/** @import {Steering} from "../wire/holdings.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {VideoSource} from "./source.js" */
import { Gate } from "../groups/gate.js";
import { range } from "../wire/numbers.js";
import { DECODER_PICTURES, Feeder } from "./feeder.js";
import { pictureShownAt, secondsAhead } from "./opening.js";

/**
 * @typedef {object} PlayoutSetting
 * @property {HTMLVideoElement} video
 * @property {VideoSource} source It has opened.
 * @property {Viewer} viewer
 * @property {Readonly<Wishes>} wishes
 * @property {Listener} listener
 * @property {() => void} onChange It should be polled soon.
 */

const MOST_AWAITED = 8; // No wait is for more seconds, since the browser is given little more.
const STARVED_AHEAD = 4; // A browser whose sound has run out may want nearly so many seconds before it goes on.
const SPARED = 1; // These seconds play on in the old rendition, while a newly chosen one comes.
const THIN = 0.5; // With more seconds in hand, a browser that stops lacks time to decode, not data.
const DECODER_MARGIN = 3; // A decoder keeps so many pictures, beyond those that it reorders.
const SOUND_MARGIN = 0.1; // The sound device takes these seconds before they are heard.
const LEAST_SPEED = 1 / 16;
const NUDGE = 1e-4; // A browser rounds times, so a seek aims these seconds into its picture.
const SAME_TIME = 1e-3; // seconds
const POLL_INTERVAL = 0.25;
const TRIM_INTERVAL = 1;

/** @implements {Playout} */
export class VideoPlayout {
  changes = 0;
  stalls = 0;
  #setting;
  #video;
  #feeder;
  #frames;
  #rate;
  #isOpen = false;
  #hasRun = false; // The browser has had enough to play since it last moved.
  #hasPlayed = false;
  #target = 0; // The video was last sent to this time.
  #isMoving = false; // The video has yet to be sent there.
  #trimAt = 0;

  /** @param {GroupStore} store @param {Description} description @param {PlayoutSetting} setting @param {number} seconds Where it starts. */
  constructor(store, description, setting, seconds) {
    const { video, source, viewer, wishes, onChange } = setting;
    this.store = store;
    this.isPaused = true;
    this.speed = 1;
    this.rendition = wishes.rendition;
    this.#setting = setting;
    this.#video = video;
    this.#frames = description.frames;
    this.#rate = description.rateNumerator / description.rateDenominator;
    this.gate = new Gate(viewer.latency, Math.min(viewer.latency + viewer.ahead, MOST_AWAITED));
    this.#feeder = new Feeder(source, store, description, onChange);
    this.seek(seconds);
  }

  get isPlaying() {
    return this.#isOpen && !this.isPaused && !this.#isStarved;
  }

  /** Whether the video has yet to show the place that it was sent to. */
  get isMoving() {
    return this.#isMoving || this.#video.seeking || this.#video.readyState < HTMLMediaElement.HAVE_CURRENT_DATA;
  }

  /** The picture that is shown. After the end it is the title's length. */
  get position() {
    return this.#video.ended && !this.#isMoving ? this.#frames : this.#pictureAt(this.#time) % this.#frames;
  }

  get seconds() {
    const duration = this.#frames / this.#rate;
    return this.store.isLooping ? this.#time % duration : Math.min(this.#time, duration);
  }

  get ahead() {
    const { viewer, wishes } = this.#setting;
    const least = this.#isStarved ? STARVED_AHEAD * this.speed : 0;
    const seconds = Math.max(secondsAhead(viewer, wishes, this.#hasPlayed), least);
    return Math.ceil(seconds * this.#rate + this.#margin) + DECODER_PICTURES;
  }

  /** The seconds for which the video can run, at its speed. */
  get inHand() {
    return Math.max((this.#feeder.until - this.#margin) / this.#rate - this.#time, 0) / this.speed;
  }

  /** Whether it can go on without the network. A few last pictures are too few for that. */
  get hasNext() {
    const { position } = this;
    const wanted = Math.min(MOST_AWAITED * this.#rate, this.ahead - DECODER_PICTURES, this.#frames - position);
    return this.store.playableUntil(position, wanted) >= position + wanted;
  }

  /** The parts of the title that play without the network. */
  get buffered() {
    /** @type {[number, number][]} */
    const ranges = [];
    let end = 0;
    const starts = [...this.store.heldKeys, this.#pictureAt(this.#target) % this.#frames, this.position];
    for (const start of starts.sort((a, b) => a - b)) {
      if (start < end) continue;
      end = Math.min(this.store.playableUntil(start), this.#frames);
      if (end > start) ranges.push([start / this.#rate, end / this.#rate]);
    }
    return ranges;
  }

  /** @param {number} seconds */
  seek(seconds) {
    this.#isOpen = false;
    this.gate.onSeek();
    const time = Math.min(seconds, this.#frames / this.#rate - SAME_TIME);
    if (this.#feeder.hasGiven(this.#pictureAt(time))) this.#jumpTo(time);
    else this.#refillFrom(time);
    this.changes++;
  }

  /** Whether something else has sent the video to another time, as picture in picture can. */
  get wasMovedByBrowser() {
    return !this.#isMoving && this.#video.seeking && Math.abs(this.#video.currentTime - this.#target) > SAME_TIME;
  }

  /** Takes over the wishes. */
  update() {
    const { isPaused, playbackRate, rendition } = this.#setting.wishes;
    if (rendition !== this.rendition) this.#choose(rendition);
    this.isPaused = isPaused;
    this.speed = Math.max(playbackRate, LEAST_SPEED);
    this.#hasPlayed ||= !isPaused;
    this.changes++;
  }

  /** @param {Steering} steering @param {{isSeek: boolean, isCommand: boolean}} news */
  follow({ roundTripMs, position, rendition, isPaused }, { isSeek, isCommand }) {
    const { listener } = this.#setting;
    this.gate.roundTrip = roundTripMs / 1000;
    if (isSeek) listener.onSteered({ currentTime: position / this.#rate });
    if (isCommand) listener.onSteered({ rendition, isPaused });
  }

  /** Feeds the video, and holds or frees its clock. Returns when to call it again. @param {number} now */
  poll(now) {
    if (!this.#isMoving && this.#needsRestart) this.#refillFrom(this.seconds);
    if (this.#isMoving && this.#feeder.isIdle) this.#jumpTo(this.#target);
    if (!this.#isMoving) this.#feeder.feed(this.#pictureAt(this.#time), this.speed);
    this.#hasRun ||= !this.isMoving && this.#video.readyState >= HTMLMediaElement.HAVE_FUTURE_DATA;
    if (!this.isPaused) this.#workGate(now);
    this.#setRate();
    if (now >= this.#trimAt) {
      this.#trimAt = now + TRIM_INTERVAL;
      this.store.trim(this.position, this.ahead);
    }
    return now + Math.min(POLL_INTERVAL, this.isPlaying ? this.inHand : Infinity);
  }

  /** The clock stops with so many pictures left, which the decoders keep until they have more. */
  get #margin() {
    return Math.max(this.store.structure.reorderDepth + DECODER_MARGIN, SOUND_MARGIN * Math.max(this.speed, 1) * this.#rate);
  }

  /** Whether the browser has stopped by itself, as it does if the page was too busy to stop it. */
  get #isStarved() {
    return this.#hasRun && this.#video.readyState < HTMLMediaElement.HAVE_FUTURE_DATA && !this.#video.ended;
  }

  get #time() {
    const { currentTime } = this.#video;
    return this.#isMoving || Math.abs(currentTime - this.#target) < SAME_TIME ? this.#target : currentTime;
  }

  /** @param {number} time */
  #pictureAt(time) {
    const picture = pictureShownAt(time, this.#rate);
    return this.store.isLooping ? picture : Math.min(picture, this.#frames - 1);
  }

  get #needsRestart() {
    // Cues have the title's times, so a video that shows them cannot run on into the next lap.
    const isPastCues = this.#pictureAt(this.#time) >= this.#frames && [...this.#video.textTracks].some(({ mode }) => mode !== "disabled");
    return this.#feeder.isStranded || isPastCues || this.#hasLostData;
  }

  /** A browser that is short of memory may drop what it was given. */
  get #hasLostData() {
    const { buffered, readyState } = this.#video;
    if (readyState > HTMLMediaElement.HAVE_CURRENT_DATA || !this.#feeder.isIdle) return false;
    const soon = this.#time + SPARED / 2;
    const wasGiven = this.inHand * this.speed > SPARED && soon < this.#frames / this.#rate;
    return wasGiven && !range(0, buffered.length).some((index) => buffered.start(index) <= soon && soon <= buffered.end(index));
  }

  /** The video moves once its buffers are empty, or it would start on pictures that are about to go. @param {number} time */
  #refillFrom(time) {
    this.#target = time;
    this.#isMoving = true;
    this.#hasRun = false;
    this.#setRate();
    this.#feeder.restart(this.#pictureAt(time));
  }

  /** @param {number} time */
  #jumpTo(time) {
    this.#target = time;
    this.#isMoving = false;
    this.#hasRun = false;
    const isThere = time === 0 && this.#video.readyState === HTMLMediaElement.HAVE_NOTHING && this.#video.currentTime === 0;
    if (!isThere) this.#video.currentTime = Math.max(time, this.#pictureAt(time) / this.#rate + NUDGE);
  }

  /** @param {number | null} rendition */
  #choose(rendition) {
    this.rendition = rendition;
    if (rendition === null) return;
    const start = this.position;
    this.store.keepOnly(rendition, { start, stop: start + (this.isPlaying ? Math.ceil(SPARED * this.#rate) : 0) });
    if (!this.isPlaying) this.seek(this.seconds);
  }

  /** @param {number} now */
  #workGate(now) {
    const isDry = this.inHand <= (this.#isStarved ? THIN : 0);
    if (this.#isOpen && !this.#isMoving && isDry) {
      this.#isOpen = false;
      this.gate.onStall(now);
      this.stalls++;
      this.changes++;
    }
    if (this.#isOpen) return;
    const isFull = this.#feeder.until >= this.#pictureAt(this.#time) + this.ahead - DECODER_PICTURES;
    if (!this.gate.opens(isFull ? Infinity : this.inHand, now)) return;
    this.#isOpen = true;
    this.changes++;
  }

  #setRate() {
    const rate = this.#isOpen && !this.#isMoving ? this.#setting.wishes.playbackRate : 0;
    if (this.#video.playbackRate !== rate) this.#video.playbackRate = rate;
  }
}
