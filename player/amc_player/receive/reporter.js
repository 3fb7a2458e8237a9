// What a report holds, and when the next one is due (docs/protocol.md).

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {Feedback, Playhead, Reception} from "../wire/rtcp.js" */
/** @import {Packet} from "../wire/rtp.js" */
/** @import {LossDetector} from "./losses.js" */
import { repairSsrcOf } from "../wire/messages.js";
import { SHORT_TIME_RATE } from "../wire/rtcp.js";
import { CLOCK_RATE } from "../wire/rtp.js";
import { ArrivalLog } from "./arrivals.js";

/** @typedef {{ssrc: number, losses: LossDetector, nacks: (now: number) => number[]}} SoundLosses */

const [LEAST_GAP, FIRST_REPEAT, ARRIVAL_INTERVAL, BUSY_INTERVAL, QUIET_INTERVAL] = [0.006, 0.02, 0.05, 0.1, 0.4];
const [FIRST_PACKETS, MANY_PACKETS] = [12, 48];
const MAX_NACKS = 16; // the loss report has them all

export class Reporter {
  /** To be echoed. @type {Bytes | null} */
  challenge = null;
  #description;
  #losses;
  #sound;
  #arrivals;
  #nextReport;
  #reportedAt = -Infinity;
  #repeat = QUIET_INTERVAL;
  /** @type {{time: number, arrivedAt: number} | null} */
  #senderReport = null;
  #jitter = 0;
  #lastTransit = 0;
  #packets = 0;
  #reported = { expected: 0, lost: 0 };

  /** @param {Description} description @param {LossDetector} losses @param {SoundLosses | null} sound @param {number} now */
  constructor(description, losses, sound, now) {
    this.#description = description;
    this.#losses = losses;
    this.#sound = sound;
    this.#nextReport = now;
    /** @type {[number, number][]} */
    const streams = [description.ssrc, description.repairSsrc].map((ssrc) => [ssrc, description.firstSequence]);
    const described = description.sound;
    if (described) streams.push([described.ssrc, described.firstSequence], [repairSsrcOf(described), described.firstSequence]);
    this.#arrivals = new ArrivalLog(streams);
  }

  get deadline() {
    if (this.challenge) return -Infinity;
    if (this.#hasChanges || this.#arrivals.pending >= MANY_PACKETS) return this.#reportedAt + LEAST_GAP;
    if (!this.#arrivals.pending) return this.#nextReport;
    return Math.min(this.#nextReport, this.#reportedAt + (this.#packets > FIRST_PACKETS ? ARRIVAL_INTERVAL : LEAST_GAP));
  }

  get #hasChanges() {
    return this.#losses.hasChanges || Boolean(this.#sound?.losses.hasChanges);
  }

  hurry() {
    this.#nextReport = Math.min(this.#nextReport, this.#reportedAt + LEAST_GAP);
  }

  /** @param {Packet} packet @param {number} now */
  onPacket(packet, now) {
    this.#packets++;
    this.#arrivals.add(packet, now);
  }

  /** RFC 3550 section 6.4.1. @param {number} seconds */
  onTransit(seconds) {
    this.#jitter += (Math.abs(seconds - this.#lastTransit) - this.#jitter) / 16;
    this.#lastTransit = seconds;
  }

  /** The server may be waiting to learn that it came. @param {number} time @param {number} now */
  onSenderReport(time, now) {
    this.#senderReport = { time, arrivedAt: now };
    if (!this.#losses.hasGaps) this.hurry();
  }

  /**
   * @param {number} now
   * @param {{usefulFrom: number, isUrgent: boolean, playhead: Playhead | null}} state It is urgent while a resend is awaited.
   * @returns {Feedback}
   */
  report(now, { usefulFrom, isUrgent, playhead }) {
    const repeat = this.#hasChanges || isUrgent ? FIRST_REPEAT : 2 * this.#repeat;
    const { nacks: lost, lossReport } = this.#losses.report(now, usefulFrom);
    this.#repeat = Math.min(repeat, this.#packets && !lossReport.missing.length ? QUIET_INTERVAL : BUSY_INTERVAL);
    [this.#reportedAt, this.#nextReport] = [now, now + this.#repeat];
    /** @type {Feedback["nacks"]} */
    const nacks = [[this.#description.ssrc, lost.slice(0, MAX_NACKS)]];
    if (this.#sound) nacks.push([this.#sound.ssrc, this.#sound.nacks(now)]);
    const { challenge } = this;
    this.challenge = null;
    const ssrc = this.#description.viewerSsrc;
    return { ssrc, reception: this.#reception(now), nacks, arrivals: this.#arrivals.report(now), playhead, lossReport, challenge };
  }

  /** @param {number} now @returns {Reception} */
  #reception(now) {
    const expected = this.#losses.unseen - this.#description.firstSequence;
    const lost = expected - this.#losses.received;
    const fraction = (256 * Math.max(lost - this.#reported.lost, 0)) / Math.max(expected - this.#reported.expected, 1);
    const { time, arrivedAt } = this.#senderReport ?? { time: 0, arrivedAt: now };
    this.#reported = { expected, lost };
    return {
      ssrc: this.#description.ssrc,
      fractionLost: Math.min(Math.floor(fraction), 255),
      lost: Math.min(lost, 2 ** 23 - 1),
      highest: this.#losses.unseen - 1,
      jitter: Math.floor(this.#jitter * CLOCK_RATE),
      lastReport: time,
      delay: Math.floor((now - arrivedAt) * SHORT_TIME_RATE),
    };
  }
}
