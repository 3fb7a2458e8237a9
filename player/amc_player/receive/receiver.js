// The viewer's end of a session, up to the decoder's door. Datagrams and the time go in; feedback,
// work that is due and the next deadline come out. It does no I/O and reads no clock.
//
// This folder is the twin of client/amc_client/, and tests/service/test_player_core.py holds it to that.

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {Media} from "../wire/parity.js" */
/** @import {Control, Playhead} from "../wire/rtcp.js" */
/** @import {Packet} from "../wire/rtp.js" */
/** @import {Structure} from "../wire/structure.js" */
/** @import {Viewer} from "./modes.js" */
/** @import {Due} from "./playout.js" */
/** @import {SoundPacket} from "./sound-buffer.js" */
import { isWellFormed } from "../wire/h264.js";
import { modulo, unwrap } from "../wire/numbers.js";
import { Recovery } from "../wire/parity.js";
import { parseControl, SHORT_TIME_RATE, serialiseFeedback } from "../wire/rtcp.js";
import { isRtcp, MEDIA, originalOf, PARITY, PacketError, parsePacket, RESEND, SOUND, SOUND_RESEND, TickClock } from "../wire/rtp.js";
import { PlayoutClock } from "./clock.js";
import { LossDetector, MAX_GAP } from "./losses.js";
import { PlayoutBuffer } from "./playout.js";
import { Reporter } from "./reporter.js";
import { SoundBuffer } from "./sound-buffer.js";

/** @typedef {Due & {at: number, sound: SoundPacket[]}} TimedDue */

const SILENCE_LIMIT = 8; // seconds without a packet, after which the stream counts as gone
const FURTHEST_AHEAD = 30; // seconds beyond what was asked for
const [THIN_BUFFER, PUNCTUAL] = [0.5, 0.01]; // seconds

export class Receiver {
  #description;
  #structure;
  #viewer;
  #ticks;
  #buffer;
  #losses;
  #recovery;
  #sound;
  #reporter;
  #reach; // seconds
  #ssrcs; // by payload type
  #leastBitrate;
  #receivedAt;
  #stopAt = Infinity;
  /** Of the newest sender report. @type {number | null} */
  #senderTime = null;
  /** @type {{since: number, bits: number} | null} */
  #firstPicture = null;

  /** @param {Description} description @param {Structure} structure @param {Viewer} viewer @param {number} now */
  constructor(description, structure, viewer, now) {
    this.#description = description;
    this.#structure = structure;
    this.#viewer = viewer;
    this.#ticks = new TickClock(description);
    this.clock = new PlayoutClock(this.#ticks.interval);
    this.#buffer = new PlayoutBuffer(description, structure, viewer);
    this.#losses = new LossDetector(description.firstSequence, viewer.latency);
    this.#recovery = viewer.mode.hasParity ? new Recovery() : null;
    this.#reach = viewer.latency + viewer.ahead + FURTHEST_AHEAD;
    this.#sound = description.sound && new SoundBuffer(description, description.sound, viewer.latency, this.#reach);
    this.#reporter = new Reporter(description, this.#losses, this.#sound, now);
    this.#ssrcs = new Map([
      [MEDIA, description.ssrc],
      [RESEND, description.repairSsrc],
      [PARITY, description.repairSsrc],
      [SOUND, this.#sound?.ssrc],
      [SOUND_RESEND, this.#sound?.repairSsrc],
    ]);
    this.#leastBitrate = description.renditions[viewer.rendition ?? description.renditions.length - 1].bitrate;
    this.#receivedAt = now;
  }

  get isFinished() {
    return this.#buffer.isFinished;
  }

  /** The seeks that it knows of. */
  get jumps() {
    return (this.#buffer.coming ?? this.#buffer.playRange).jumps;
  }

  /** Seconds of the title that have come and wait for their turn. */
  get buffered() {
    return Math.max(this.#buffer.sentTicks - this.#buffer.tick, 0) * this.#ticks.interval;
  }

  /** When the stream counts as gone, by silence or a goodbye. What is in the buffer is played first. */
  get lostAt() {
    const isPlaying = this.#playoutDeadline < Infinity && this.#buffer.hasPicturesAhead;
    return isPlaying ? Infinity : Math.min(this.#receivedAt + SILENCE_LIMIT, this.#stopAt);
  }

  get deadline() {
    const gaps = Math.min(this.#losses.gapDeadline, this.#sound?.losses.gapDeadline ?? Infinity);
    return Math.min(gaps, this.#tailDeadline, this.#playoutDeadline, this.#startDeadline, this.#reporter.deadline, this.lostAt);
  }

  /** @param {Bytes} data @param {number} now */
  receive(data, now) {
    const before = this.#buffer.coming;
    try {
      if (isRtcp(data)) this.#takeControl(parseControl(data), now);
      else this.#takePacket(parsePacket(data), now);
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
    }
    const { coming, canStart } = this.#buffer;
    if (coming !== before) this.clock.cancelStart();
    if (coming && canStart && !this.clock.hasComing) {
      this.clock.planStart(coming.firstTick, now, this.#viewer.latency);
      this.#reporter.hurry();
    }
  }

  /** @param {number} now */
  poll(now) {
    this.#losses.giveUpGaps(now);
    this.#sound?.losses.giveUpGaps(now);
    while (now >= this.#tailDeadline) this.#losses.giveUpTail();
    /** @type {TimedDue[]} */
    const dues = [];
    while (now >= Math.min(this.#playoutDeadline, this.#startDeadline)) {
      const [at, { coming }] = [this.#playoutDeadline, this.#buffer];
      if (coming && this.#startDeadline <= at) {
        this.#buffer.start(coming);
        this.clock.start();
      } else {
        const due = this.#buffer.release(this.#losses.hasGaps);
        dues.push({ ...due, at, sound: (due.shown && this.#sound?.release(due.shown.tick)) ?? [] });
      }
    }
    return { dues, feedback: now >= this.#reporter.deadline ? this.#report(now) : null };
  }

  get #playoutDeadline() {
    return this.#buffer.hasTick ? this.clock.timeOf(this.#buffer.tick) : Infinity;
  }

  get #startDeadline() {
    const { coming } = this.#buffer;
    return coming ? this.clock.timeOf(coming.firstTick, true) : Infinity;
  }

  get #tailDeadline() {
    const tick = this.#losses.awaitedTick;
    const isOwed = this.#buffer.hasPicture(tick, this.#buffer.coming ?? undefined);
    return isOwed ? this.#losses.tailDeadline(this.#expectedAt(tick)) : Infinity;
  }

  /** When a tick's packets arrive, if none are sent ahead. @param {number} tick */
  #expectedAt(tick) {
    return this.clock.timeOf(tick, tick >= (this.#buffer.coming?.firstTick ?? Infinity)) - this.#viewer.latency;
  }

  /** @param {number} tick */
  #checked(tick) {
    const newest = Math.max(this.#buffer.tick, this.#buffer.sentTicks);
    if (tick >= 0 && tick < newest + this.#reach / this.#ticks.interval) return tick;
    throw new PacketError("a timestamp from another time");
  }

  /** When its picture is decoded. Its timestamp says when that is shown. @param {Packet} packet */
  #tickOf({ timestamp, position }) {
    const [shown, { frames }] = [this.#ticks.tick(timestamp, this.#buffer.tick), this.#description];
    const picture = position ? position.picture % frames : this.#structure.pictures[modulo(shown, frames)];
    return this.#checked(shown - this.#structure.displays[picture] + picture);
  }

  /** @param {Control} control @param {number} now */
  #takeControl({ ssrc, info, state, challenge, goodbye }, now) {
    if (info && ssrc === this.#sound?.ssrc) this.#sound.losses.expect(this.#sound.firstSequence + info.packets, 0, now);
    if (ssrc !== this.#description.ssrc) return;
    this.#receivedAt = now;
    if (challenge) this.#reporter.challenge = challenge;
    if (goodbye) this.#stopAt = Math.min(this.#stopAt, now + this.#viewer.latency);
    if (!(info && state)) return;
    const last = this.#senderTime ?? info.time;
    if (unwrap(info.time, last, 32) < last) return; // it was overtaken
    this.#senderTime = info.time;
    this.#reporter.onSenderReport(info.time, now);
    this.clock.follow(state, now);
    this.#buffer.follow(state);
    this.#losses.expect(unwrap(this.#description.firstSequence + info.packets, this.#losses.unseen, 32), state.sentTicks, now);
  }

  /** @param {Packet} packet @param {number} now */
  #takePacket(packet, now) {
    const { type } = packet;
    if (packet.ssrc !== this.#ssrcs.get(type)) return;
    this.#receivedAt = now;
    this.#reporter.onPacket(packet, now);
    const original = type === RESEND || type === SOUND_RESEND ? originalOf(packet) : packet;
    if (type === SOUND || type === SOUND_RESEND) this.#sound?.add(original, this.#buffer.tick, now, type === SOUND);
    else if (type === PARITY) this.#takeRestored(this.#recovery?.addParity(packet, this.#tickOf(packet), this.#losses.unseen), now);
    else {
      const sequence = unwrap(original.sequence, this.#losses.unseen, 16);
      this.#takeMedia({ ...original, sequence, tick: this.#tickOf(packet) }, now, type === MEDIA);
    }
  }

  /** @param {Media[] | undefined} restored @param {number} now */
  #takeRestored(restored, now) {
    for (const media of restored ?? []) this.#takeMedia({ ...media, tick: this.#checked(media.tick) }, now, false);
  }

  /** @param {Media} media @param {number} now @param {boolean} isOriginal */
  #takeMedia(media, now, isOriginal) {
    if (media.sequence >= this.#losses.unseen + MAX_GAP || !isWellFormed(media.payload)) return;
    const expectedAt = Math.min(this.#expectedAt(media.tick), now);
    if (!this.#losses.arrive(media, isOriginal ? expectedAt : null, now)) return;
    if (isOriginal) {
      // Packets that may be sent ahead should not be late at all.
      this.#buffer.isLinkBehind = now - expectedAt > (this.#viewer.ahead ? PUNCTUAL : this.#viewer.latency / 2);
      this.#reporter.onTransit(now - expectedAt);
      if (media.tick === 0) this.#timeFirstPicture(8 * media.payload.length, now);
    }
    if (!this.#buffer.add(media)) this.#losses.discard(media.sequence, now);
    this.#takeRestored(this.#recovery?.addMedia(media), now);
  }

  /** It leaves at twice the title's rate, so it shows whether the link has that rate once. @param {number} bits @param {number} now */
  #timeFirstPicture(bits, now) {
    const timed = this.#firstPicture;
    if (!timed) {
      this.#firstPicture = { since: now, bits: 0 };
      return;
    }
    timed.bits += bits;
    this.#buffer.beganSlowly = timed.bits < this.#leastBitrate * (now - timed.since);
  }

  /** @param {number} now @returns {Playhead | null} */
  #playhead(now) {
    if (this.clock.isPaused) return null;
    const { coming } = this.#buffer;
    const tick = coming?.firstTick ?? this.#buffer.tick;
    const seconds = this.clock.timeOf(tick, Boolean(coming)) - now;
    const isPlaying = Math.abs(seconds) < FURTHEST_AHEAD;
    const offset = isPlaying ? Math.round(seconds * SHORT_TIME_RATE) : 0;
    return { number: this.clock.number, jumps: this.jumps, isPlaying, tick, offset };
  }

  /** @param {number} now */
  #report(now) {
    const isResent = Boolean(this.#viewer.mode.resends);
    const feedback = this.#reporter.report(now, {
      usefulFrom: isResent ? this.#buffer.usefulFrom : Infinity,
      isUrgent: isResent && this.buffered < THIN_BUFFER && this.#losses.hasMissing,
      playhead: this.#playhead(now),
    });
    return serialiseFeedback(feedback);
  }
}
