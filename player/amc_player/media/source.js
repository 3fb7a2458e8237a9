// A Media Source under a <video>, and its buffers.

/** @import {Bytes} from "../wire/bytes.js" */
import { NotOnDemandError } from "../engine.js";

const PLAIN_H264 = 'video/mp4; codecs="avc1.42e01e"';

/** An iPhone has only the managed kind. @type {typeof MediaSource | undefined} */
const Source = globalThis.MediaSource ?? Reflect.get(globalThis, "ManagedMediaSource");

/** A SourceBuffer takes one change at a time, so the others wait here. */
export class Track {
  #buffer;
  #onIdle;
  /** @type {(() => void)[]} */
  #changes = [];

  /** @param {SourceBuffer} buffer @param {() => void} onIdle */
  constructor(buffer, onIdle) {
    this.#buffer = buffer;
    this.#onIdle = onIdle;
    buffer.onupdateend = () => {
      this.resume();
      if (this.isIdle) this.#onIdle();
    };
  }

  get isIdle() {
    return !this.#buffer.updating && !this.#changes.length;
  }

  /** @param {Bytes} segment */
  append(segment) {
    this.#plan(() => this.#buffer.appendBuffer(segment));
  }

  /** @param {number} seconds */
  removeBefore(seconds) {
    this.#plan(() => this.#buffer.remove(0, seconds));
  }

  /** Also drops the changes that wait. */
  clear() {
    this.#changes = [];
    this.#plan(() => this.#buffer.buffered.length && this.#buffer.remove(0, Infinity));
  }

  /** Call it now and then, since a buffer that is full gains room as the video plays. */
  resume() {
    try {
      while (!this.#buffer.updating && this.#changes.length) {
        this.#changes[0]();
        this.#changes.shift();
      }
    } catch (error) {
      // The second means that the video has failed, and its own event tells of that.
      if (!["QuotaExceededError", "InvalidStateError"].includes(/** @type {Error} */ (error).name)) throw error;
    }
  }

  /** @param {() => void} change */
  #plan(change) {
    this.#changes.push(change);
    this.resume();
  }
}

export class VideoSource {
  #video;
  #source;
  #address;

  /** It attaches itself, which takes a while. @param {HTMLVideoElement} video */
  constructor(video) {
    // The first such question is slow, so it is asked while there is time.
    if (!Source?.isTypeSupported(PLAIN_H264)) throw new NotOnDemandError("this browser lacks MediaSource for H.264");
    this.#video = video;
    this.#source = new Source();
    this.#address = URL.createObjectURL(this.#source);
    this.opened = new Promise((resolve) => this.#source.addEventListener("sourceopen", resolve, { once: true }));
    video.disableRemotePlayback = true; // A managed source does not open otherwise.
    video.srcObject = null;
    video.src = this.#address;
  }

  /** A browser may put this off until the page is first seen. */
  get isAttached() {
    return this.#source.readyState !== "closed";
  }

  /** @param {number} seconds */
  set duration(seconds) {
    this.#source.duration = seconds;
  }

  /** @param {string} type A MIME type with its codec. @param {() => void} onIdle */
  addTrack(type, onIdle) {
    if (!Source?.isTypeSupported(type)) throw new NotOnDemandError(`this browser does not play ${type}`);
    return new Track(this.#source.addSourceBuffer(type), onIdle);
  }

  /** Lets the decoders give up their last pictures. Every track must be idle. A later change undoes it. */
  end() {
    if (this.#source.readyState === "open") this.#source.endOfStream();
  }

  close() {
    for (const buffer of this.#source.sourceBuffers) buffer.onupdateend = null;
    URL.revokeObjectURL(this.#address);
    this.#video.removeAttribute("src");
    this.#video.load();
  }
}
