// One session's packets into the store, and the store's holdings back to the server.
//
// Datagrams and the time go in; feedback and the next deadline come out. It does no I/O and reads no clock.

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {Holdings, Steering} from "../wire/holdings.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {Control} from "../wire/rtcp.js" */
/** @import {Packet} from "../wire/rtp.js" */
/** @import {Gate} from "./gate.js" */
/** @import {GroupStore} from "./store.js" */
import { Reporter } from "../receive/reporter.js";
import { depacketise, isWellFormed } from "../wire/h264.js";
import { AHEAD_BYTES } from "../wire/holdings.js";
import { repairSsrcOf } from "../wire/messages.js";
import { modulo, unwrap } from "../wire/numbers.js";
import { PACKET_SAMPLES, split } from "../wire/opus.js";
import { parseControl, serialiseFeedback } from "../wire/rtcp.js";
import { isRtcp, MEDIA, originalOf, parsePacket, RESEND, SOUND, SOUND_RESEND } from "../wire/rtp.js";
import { OrderedStream } from "./ordered.js";

/**
 * @typedef {object} Standing What a report tells of the viewer.
 * @property {Pick<GroupStore, "isLooping" | "soundHeld" | "runs">} store
 * @property {number} changes It counts all that the server should hear of at once.
 * @property {boolean} isPlaying
 * @property {boolean} isPaused
 * @property {number | null} rendition
 * @property {number} speed
 * @property {number} position
 * @property {number} ahead
 * @property {number} inHand Seconds.
 *
 * @typedef {{isSeek: boolean, isCommand: boolean}} News
 * @typedef {Standing & {store: GroupStore, gate: Gate, follow: (steering: Steering, news: News) => void}} Playout Whoever plays from the store.
 */

export const QUIET_LIMIT = 5; // After so many seconds without a packet, another session is worth a try.
const URGENT_REPORTS = 3; // They follow a change, since any one may be lost.
const THIN_BUFFER = 1; // seconds
const MOST_PICTURE_PACKETS = 8000;

export class GroupReceiver {
  /** Whether the session was ended on purpose. */
  wasCutShort = false;
  #description;
  #standing;
  /** @type {Playout | null} */
  #playout = null;
  #video;
  #sound;
  #streams;
  #reporter;
  #ssrcs; // by payload type
  /** Of the picture that is coming. @type {[sequence: number, payload: Bytes][]} */
  #payloads = [];
  #steering = { number: 0, seeks: 0 };
  #hasHadGoodbye = false;
  /** @type {number | null} */
  #senderTime = null;
  #reportedChanges;
  #urgentReports = URGENT_REPORTS;

  /** @param {Description} description @param {Standing} standing It is reported until `supply` is called. @param {number} now */
  constructor(description, standing, now) {
    const { sound } = description;
    this.receivedAt = now;
    this.#description = description;
    this.#standing = standing;
    this.#video = new OrderedStream(description);
    this.#sound = sound && new OrderedStream(sound);
    this.#streams = this.#sound ? [this.#video, this.#sound] : [this.#video];
    this.#reporter = new Reporter(description, this.#video.losses, this.#sound, now);
    this.#ssrcs = new Map([
      [MEDIA, description.ssrc],
      [RESEND, description.repairSsrc],
      [SOUND, sound?.ssrc],
      [SOUND_RESEND, sound ? repairSsrcOf(sound) : undefined],
    ]);
    this.#reportedChanges = standing.changes;
  }

  /** Call it before `receive`. @param {Playout} playout It may have begun with an earlier session. */
  supply(playout) {
    this.#playout = playout;
    this.#standing = playout;
  }

  /** Tells whether the server seems gone. The link may only be out for a while. @param {number} now */
  isQuiet(now) {
    return this.#hasHadGoodbye || now >= this.receivedAt + QUIET_LIMIT;
  }

  get deadline() {
    if (this.#standing.changes !== this.#reportedChanges) return -Infinity;
    return Math.min(this.#reporter.deadline, ...this.#streams.map(({ losses }) => losses.gapDeadline));
  }

  /** @param {Bytes} data @param {number} now */
  receive(data, now) {
    try {
      if (isRtcp(data)) this.#takeControl(parseControl(data), now);
      else this.#takePacket(parsePacket(data), now);
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
    }
    if (this.#playout) this.#playout.gate.blockedSince = Math.min(...this.#streams.map((stream) => stream.blockedSince));
  }

  /** Returns a report if one is due, as it is at first. @param {number} now */
  poll(now) {
    for (const { losses } of this.#streams) losses.giveUpGaps(now);
    const isChanged = this.#standing.changes !== this.#reportedChanges;
    if (isChanged) {
      this.#reportedChanges = this.#standing.changes;
      this.#urgentReports = URGENT_REPORTS;
    }
    return isChanged || now >= this.#reporter.deadline ? this.#report(now) : null;
  }

  /** @param {Control} control @param {number} now */
  #takeControl({ ssrc, info, steering, challenge, goodbye }, now) {
    const { sound, firstSequence } = this.#description;
    if (info && ssrc === sound?.ssrc) this.#sound?.losses.expect(sound.firstSequence + info.packets, 0, now);
    if (ssrc !== this.#description.ssrc) return;
    this.receivedAt = now;
    if (challenge) this.#reporter.challenge = challenge;
    if (goodbye) {
      this.#hasHadGoodbye = true;
      this.wasCutShort ||= Boolean(steering?.isDismissed);
    }
    if (!(info && steering)) return;
    const last = this.#senderTime ?? info.time;
    if (unwrap(info.time, last, 32) < last) return; // A later report has overtaken it.
    this.#senderTime = info.time;
    this.#reporter.onSenderReport(info.time, now);
    this.#video.losses.expect(firstSequence + info.packets, 0, now);
    const news = { isSeek: steering.seeks !== this.#steering.seeks, isCommand: steering.number !== this.#steering.number };
    this.#steering = steering;
    this.#playout?.follow(steering, news);
  }

  /** @param {Packet} packet @param {number} now */
  #takePacket(packet, now) {
    const { type } = packet;
    if (packet.ssrc !== this.#ssrcs.get(type)) return;
    this.receivedAt = now;
    this.#reporter.onPacket(packet, now);
    const isOriginal = type === MEDIA || type === SOUND;
    const original = isOriginal ? packet : originalOf(packet);
    if (this.#sound && (type === SOUND || type === SOUND_RESEND)) {
      for (const one of this.#sound.add(original, now, isOriginal)) this.#takeSound(one);
    } else if (original.position && isWellFormed(original.payload)) {
      for (const one of this.#video.add(original, now, isOriginal)) this.#takeVideo(one);
    }
  }

  /** @param {Packet} packet */
  #takeSound({ timestamp, payload }) {
    const sample = modulo(timestamp - Number(this.#description.sound?.firstTimestamp), 2 ** 32);
    const first = Math.floor(sample / PACKET_SAMPLES);
    for (const [index, packet] of split(payload).entries()) this.#playout?.store.addSound(first + index, packet);
  }

  /** @param {Packet} packet */
  #takeVideo({ sequence, payload, marker, position }) {
    if (this.#payloads.length < MOST_PICTURE_PACKETS) this.#payloads.push([sequence, payload]);
    if (!marker || !position) return;
    const { picture, rendition = 0 } = position;
    const isWanted = (this.#standing.rendition ?? rendition) === rendition;
    if (isWanted && rendition < this.#description.renditions.length) {
      this.#playout?.store.addPicture(picture, { rendition, nals: depacketise(this.#payloads) });
    }
    this.#payloads = [];
  }

  /** @param {number} now */
  #report(now) {
    const isMissing = this.#streams.some(({ losses }) => losses.hasMissing);
    const isResendUrgent = isMissing && this.#standing.inHand < THIN_BUFFER;
    const feedback = this.#reporter.report(now, { usefulFrom: -Infinity, isUrgent: isResendUrgent, playhead: null });
    feedback.holdings = this.#holdings();
    this.#urgentReports = Math.max(this.#urgentReports - 1, 0);
    if (this.#urgentReports) this.#reporter.hurry();
    return serialiseFeedback(feedback);
  }

  /** @returns {Holdings} */
  #holdings() {
    const { store, isPlaying, isPaused, rendition, speed, position, ahead } = this.#standing;
    return {
      steeringNumber: this.#steering.number,
      isPlaying,
      isPaused,
      isUrgent: this.#urgentReports > 0,
      isLooping: store.isLooping,
      rendition,
      speed,
      position,
      ahead,
      room: AHEAD_BYTES,
      videoTaken: this.#video.nextSequence - this.#payloads.length,
      soundTaken: this.#sound?.nextSequence ?? 0,
      soundHeld: store.soundHeld(position, ahead),
      runs: store.runs(position, ahead),
    };
  }
}
