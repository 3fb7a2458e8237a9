// Sound packets that wait for their tick, and those that are missing.

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {Description, Stream} from "../wire/messages.js" */
/** @import {Packet} from "../wire/rtp.js" */
import { repairSsrcOf } from "../wire/messages.js";
import { range, unwrap } from "../wire/numbers.js";
import { LossDetector, MAX_GAP } from "./losses.js";

/** @typedef {{start: number, payload: Bytes}} SoundPacket `start` is in samples from tick 0. */

export const SAMPLE_RATE = 48_000;
const PACKETS_A_SECOND = 50;
const MAX_NACKS = 24;

export class SoundBuffer {
  #description;
  #firstTimestamp;
  #room;
  /** By first sample. @type {Map<number, Bytes>} */
  #packets = new Map();

  /** @param {Description} description @param {Stream} stream @param {number} latency @param {number} seconds The most that it holds. */
  constructor(description, stream, latency, seconds) {
    const { ssrc, firstSequence, firstTimestamp } = stream;
    this.ssrc = ssrc;
    this.repairSsrc = repairSsrcOf(stream);
    this.firstSequence = firstSequence;
    this.losses = new LossDetector(firstSequence, latency);
    this.#description = description;
    this.#firstTimestamp = firstTimestamp;
    this.#room = seconds * PACKETS_A_SECOND;
  }

  /** @param {Packet} packet @param {number} tick The next to be played. @param {number} now @param {boolean} isOriginal */
  add(packet, tick, now, isOriginal) {
    const sequence = unwrap(packet.sequence, this.losses.unseen, 16);
    if (sequence >= this.losses.unseen + MAX_GAP || this.#packets.size >= this.#room) return;
    if (!this.losses.arrive({ sequence, tick: 0, marker: false }, isOriginal ? now : null, now)) return;
    this.#packets.set(unwrap(packet.timestamp - this.#firstTimestamp, this.#firstSample(tick), 32), packet.payload);
  }

  /** All that is missing, each time, since any one report may be lost. @param {number} now */
  nacks(now) {
    const { missing } = this.losses.report(now).lossReport;
    return missing.flatMap(([start, stop]) => range(start, stop)).slice(-MAX_NACKS);
  }

  /** Those that start in this tick. Earlier ones came too late. @param {number} tick @returns {SoundPacket[]} */
  release(tick) {
    const [first, end] = [this.#firstSample(tick), this.#firstSample(tick + 1)];
    const due = [];
    for (const [start, payload] of this.#packets) {
      if (start >= end) continue;
      this.#packets.delete(start);
      if (start >= first - 1) due.push({ start, payload });
    }
    return due.sort((a, b) => a.start - b.start);
  }

  /** @param {number} tick */
  #firstSample(tick) {
    return Math.floor((tick * SAMPLE_RATE * this.#description.rateDenominator) / this.#description.rateNumerator);
  }
}
