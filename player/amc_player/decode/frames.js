// A VideoDecoder whose frames are asked for by tick. Frames are scarce, so any that nobody will ask for is closed.

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {Colour} from "./colour.js" */
/** @import {ParameterSets} from "./parameter-sets.js" */
import { concat } from "../wire/bytes.js";
import { colorSpaceOf } from "./colour.js";

/** @typedef {{place: number, frame: Promise<VideoFrame | null>}} Expected */

const START_CODE = [0, 0, 0, 1];
const VERSIONS = 1000; // microseconds of a timestamp, which tell apart the decodings of one picture

/** @param {ParameterSets} sets @returns {VideoDecoderConfig} */
export function configOf({ codec, width, height }) {
  return { codec, codedWidth: width, codedHeight: height, optimizeForLatency: true };
}

export class FrameDecoder {
  /** The newest that has come out. @type {VideoFrame | null} */
  last = null;
  #decoder;
  #colorSpace;
  #version = 0;
  /** @type {ParameterSets | null} */
  #sets = null;
  /** By tick, the latest decoding of each picture that nobody has taken. @type {Map<number, Expected>} */
  #untaken = new Map();
  /** By timestamp. @type {Map<number, (frame: VideoFrame | null) => void>} */
  #awaited = new Map();

  /** @param {Colour} colour @param {(error: Error) => void} onError */
  constructor(colour, onError) {
    this.#colorSpace = colorSpaceOf(colour);
    this.#decoder = new VideoDecoder({ output: (frame) => this.#deliver(frame), error: onError });
  }

  /** An IDR picture follows. @param {ParameterSets} sets */
  restart(sets) {
    this.#version = (this.#version + 1) % VERSIONS;
    if (sets !== this.#sets) this.#decoder.configure({ ...configOf(sets), colorSpace: this.#colorSpace });
    this.#sets = sets;
  }

  /** @param {{tick: number, place: number}} unit @param {Bytes[]} nals @param {boolean} isIdr @param {number} seconds When it is shown. */
  decode({ tick, place }, nals, isIdr, seconds) {
    const timestamp = Math.round(seconds * 1000) * VERSIONS + this.#version;
    this.#discard(tick);
    this.#untaken.set(tick, { place, frame: new Promise((resolve) => this.#awaited.set(timestamp, resolve)) });
    const data = concat(nals.flatMap((nal) => [START_CODE, nal]));
    this.#decoder.decode(new EncodedVideoChunk({ type: isIdr ? "key" : "delta", timestamp, data }));
  }

  /** The caller closes it. @param {number} tick */
  async take(tick) {
    const expected = this.#untaken.get(tick);
    this.#untaken.delete(tick);
    return expected?.frame ?? null;
  }

  /** Those whose turn has passed. @param {number} place */
  discardBefore(place) {
    for (const [tick, expected] of this.#untaken) if (expected.place < place) this.#discard(tick);
  }

  /** Brings out the pictures that wait for reordering. Only an IDR picture may follow. */
  async flush() {
    if (this.#sets) await this.#decoder.flush();
    this.#giveUp();
  }

  close() {
    if (this.#decoder.state !== "closed") this.#decoder.close();
    this.discardBefore(Infinity);
    this.#giveUp();
    this.last?.close();
  }

  #giveUp() {
    for (const resolve of this.#awaited.values()) resolve(null);
    this.#awaited.clear();
  }

  /** @param {number} tick */
  #discard(tick) {
    this.take(tick).then((frame) => frame?.close());
  }

  /** @param {VideoFrame} frame */
  #deliver(frame) {
    this.last?.close();
    this.last = frame;
    this.#awaited.get(frame.timestamp)?.(frame.clone());
    this.#awaited.delete(frame.timestamp);
  }
}
