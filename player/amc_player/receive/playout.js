// The playout buffer: at every tick it says what to decode and what to show.
//
//     ... final | open | waiting | in the buffer ...
//                      ^ progress ^ tick
//
// A picture that lacks packets at its tick is concealed. It stays *open* while they may yet come, and
// if one does, it and those after it are decoded again. Where the link is behind and not lossy,
// decoding waits for the packets instead, and the last picture shown is held.

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {Media} from "../wire/parity.js" */
/** @import {SenderState} from "../wire/rtcp.js" */
/** @import {Structure} from "../wire/structure.js" */
/** @import {Viewer} from "./modes.js" */
import { modulo, range } from "../wire/numbers.js";
import { PicturePackets } from "./picture-packets.js";
import { DisplayQueue } from "./reorder.js";

/**
 * @typedef {{jumps: number, firstTick: number, firstPicture: number}} PlayRange From the start, or from a seek.
 *
 * @typedef {object} Progress How far decoding has come.
 * @property {number} tick The next.
 * @property {boolean} isClean Whether all reference pictures came, since the last key picture or gap.
 * @property {{sequence: number, tick: number}} [lastPacket] The highest before it, where that is known.
 *
 * @typedef {object} AccessUnit What there is of a picture.
 * @property {number} tick
 * @property {number} picture Its number in the title, in decoding order.
 * @property {number} place The interval of the session in which it is shown.
 * @property {Bytes[] | null} nals Null for one that was never sent.
 *
 * @typedef {object} Shown
 * @property {number} tick The interval, as timestamps count.
 * @property {number} jumps
 * @property {number} display The picture that belongs there, by its number in display order.
 * @property {number | null} decodedTick That picture's tick, if it has been decoded.
 * @property {boolean} isHeld The last picture stays.
 * @property {boolean} isClean
 *
 * @typedef {object} Due The work of one tick: what to decode, and then what to show.
 * @property {number} takeBack Pictures to undo before decoding the units.
 * @property {AccessUnit[]} units
 * @property {number} place The one that is shown now, or else next.
 * @property {Shown | null} shown
 */

const [REPLAY_SECONDS, MAX_REPLAY] = [1.5, 90]; // after its time, for which a late packet is of use
/** A browser's decoder cannot rewind, so it starts again at the key picture. Further from that, it would take too long. */
export const MAX_REDECODED = 150;
const GUESS_SECONDS = 0.2; // for which silence on a punctual link is taken for loss, and concealed
const GUESSED_FOR = 3; // seconds
const LONG_HOLD = 0.5; // seconds, after which playback goes on only with a clean picture

export class PlayoutBuffer {
  /** Nothing plays before the start. @type {PlayRange} */
  playRange = { jumps: -1, firstTick: 0, firstPicture: 0 };
  /** @type {PlayRange | null} */
  coming = { jumps: 0, firstTick: 0, firstPicture: 0 };
  /** The next to be decoded. */
  tick = 0;
  /** The pictures of earlier ticks have left the server, or never will. */
  sentTicks = 0;
  beganSlowly = false;
  isLinkBehind = false;
  #description;
  #structure;
  #viewer;
  #rate;
  #depth;
  #queue;
  #end = 0; // the first tick that is not of this play range
  #isSaidSlow = false;
  #skippedTo = 0;
  #keyTick = 0;
  #heldFor = 0;
  #hasGaps = false;
  /** @type {Map<number, PicturePackets>} */
  #received = new Map();
  /** @type {Progress} */
  #progress = { tick: 0, isClean: true };
  /** @type {{before: Progress, packets: PicturePackets}[]} */
  #open = [];
  #revised = Infinity; // the first open tick that has had a late packet

  /** @param {Description} description @param {Structure} structure @param {Viewer} viewer */
  constructor(description, structure, viewer) {
    this.#description = description;
    this.#structure = structure;
    this.#viewer = viewer;
    this.#rate = description.rateNumerator / description.rateDenominator;
    this.#depth = Math.min(Math.ceil(REPLAY_SECONDS * this.#rate), MAX_REPLAY);
    this.#queue = new DisplayQueue(structure.reorderDepth);
  }

  /** Those whose tick has passed do not count: they wait for packets that may never come. */
  get hasPicturesAhead() {
    for (const tick of this.#received.keys()) if (tick >= this.tick) return true;
    return false;
  }

  /** Whether the range that plays has more. */
  get hasTick() {
    return this.tick < this.#end && (this.hasPicture(this.tick) || this.#queue.hasMore);
  }

  get isFinished() {
    return !this.coming && !this.hasTick;
  }

  /** Packets with lower sequence numbers can no longer be decoded. */
  get usefulFrom() {
    const { lastPacket } = this.#open[0]?.before ?? this.#progress;
    return lastPacket ? lastPacket.sequence + 1 : 0;
  }

  /** Whether the coming range has its first picture: whole, or all that there will be. */
  get canStart() {
    if (!this.coming) return false;
    const { firstTick } = this.coming;
    return Boolean(this.#received.get(firstTick)?.isWhole) || (!this.#viewer.mode.isBuffered && this.sentTicks > firstTick);
  }

  /** The server's word for it waits in the link's queue, so at first a guess must do. */
  get #isLinkSlow() {
    return this.#isSaidSlow || (this.beganSlowly && this.tick < GUESSED_FOR * this.#rate);
  }

  /** On a link that is too slow, resends come too late to end a smear soon. */
  get #shunsDamage() {
    const isFaltering = this.#viewer.ahead > 0 && (this.isLinkBehind || this.#heldFor > 0);
    return Boolean(this.#viewer.mode.isBuffered) && (this.#isLinkSlow || isFaltering);
  }

  /** @param {number} tick */
  hasPicture(tick, playRange = this.playRange) {
    return this.#picture(tick, playRange) < this.#description.frames;
  }

  /** @param {PlayRange} coming */
  start(coming) {
    [this.playRange, this.coming, this.#end] = [coming, null, Infinity];
    this.tick = this.#keyTick = coming.firstTick;
    this.#jumpTo(this.tick);
    this.#queue.start(this.tick);
  }

  /** @param {SenderState} state */
  follow({ isLinkSlow, skippedTo, sentTicks, jumps, firstTick, firstPicture }) {
    [this.#isSaidSlow, this.#skippedTo] = [isLinkSlow, skippedTo];
    this.sentTicks = Math.max(this.sentTicks, sentTicks);
    if (this.#isNew(jumps) || jumps === this.coming?.jumps) this.#announce({ jumps, firstTick, firstPicture });
  }

  /** False if the packet is too late, and its picture stays damaged. @param {Media} media */
  add(media) {
    const { tick, position } = media;
    const jumps = position?.jumps ?? 0;
    if (this.#isNew(jumps)) {
      const picture = (position?.picture ?? 0) % this.#description.frames;
      const key = this.#structure.keys[picture]; // to which a seek goes
      this.#announce({ jumps, firstTick: tick - (picture - key), firstPicture: key });
    }
    this.sentTicks = Math.max(this.sentTicks, tick + +media.marker);
    const isPlaying = jumps === this.playRange.jumps && tick >= this.playRange.firstTick;
    if (jumps === this.coming?.jumps || (isPlaying && tick >= this.#progress.tick)) {
      const packets = this.#received.get(tick) ?? new PicturePackets();
      packets.add(media);
      this.#received.set(tick, packets);
      return true;
    }
    const awaitsLate = Boolean(this.#viewer.mode.awaitsLatePackets);
    if (isPlaying && this.#isSpent(tick)) return awaitsLate;
    const open = isPlaying && this.#open.find(({ before }) => before.tick === tick);
    if (!open) return awaitsLate && tick < this.#keyTick;
    open.packets.add(media);
    this.#revised = Math.min(this.#revised, tick);
    return true;
  }

  /** Ends the current tick. @param {boolean} hasGaps Packets are absent that may only be out of order. @returns {Due} */
  release(hasGaps) {
    const tick = this.tick++;
    this.#hasGaps = hasGaps;
    const takeBack = this.#reopen();
    const units = [];
    while (this.#progress.tick <= tick && this.hasPicture(this.#progress.tick)) {
      const target = this.#endOfGap(tick);
      if (target ? target > tick : this.#isWorthWaiting(tick)) break;
      units.push(...(target ? this.#crossGap(target) : [this.#takeNext()]));
    }
    this.#closeSettled();
    if (tick - this.#keyTick >= MAX_REDECODED) this.#open = [];
    return { takeBack, units, place: this.#queue.place, shown: this.#show(tick) };
  }

  /** @param {number} tick @returns {Shown | null} */
  #show(tick) {
    const newest = this.hasPicture(tick) ? { tick, display: this.#picture(tick), jumps: this.playRange.jumps } : null;
    const interval = this.#queue.advance(newest);
    if (!interval) return null;
    const { picture, ...turn } = interval;
    const isClean = Boolean(picture?.isClean);
    const isHeld = !picture || (this.#shunsDamage && !isClean);
    this.#heldFor = isHeld ? this.#heldFor + 1 : 0;
    return { ...turn, display: (picture ?? turn).display, decodedTick: picture?.tick ?? null, isHeld, isClean };
  }

  /** @param {number} tick */
  #picture(tick, { firstTick, firstPicture } = this.playRange) {
    const picture = firstPicture + tick - firstTick;
    return this.#description.loop ? modulo(picture, this.#description.frames) : picture;
  }

  /** @param {number} jumps */
  #isNew(jumps) {
    const ahead = modulo(jumps - (this.coming ?? this.playRange).jumps, 256);
    return ahead > 0 && ahead < 128;
  }

  /** @param {PlayRange} playRange */
  #announce(playRange) {
    const { jumps, firstTick, firstPicture } = playRange;
    if (this.#structure.keys[firstPicture] !== firstPicture || firstTick < 0) return;
    const isKnown = this.coming?.jumps === jumps && this.coming.firstTick === firstTick && this.coming.firstPicture === firstPicture;
    if (!isKnown) this.coming = playRange;
    this.#end = Math.min(this.#end, firstTick);
  }

  /** @param {number} tick */
  #keyTickBefore(tick) {
    const picture = this.#picture(tick);
    return tick - (picture - this.#structure.keys[Math.min(picture, this.#description.frames - 1)]);
  }

  /** @param {number} tick */
  #isReference(tick) {
    return !this.hasPicture(tick) || this.#structure.isReference(this.#picture(tick));
  }

  /** @param {number} tick */
  #shownTick(tick) {
    const picture = this.#picture(tick);
    return tick + this.#structure.displays[picture] - picture;
  }

  /** Whether a picture that nothing refers to has had its turn, or has it in this tick. @param {number} tick */
  #isSpent(tick) {
    return !this.#isReference(tick) && this.#shownTick(tick) + this.#structure.reorderDepth < this.tick;
  }

  #reopen() {
    const first = this.#open.findIndex(({ before }) => before.tick >= this.#revised);
    const reopened = first < 0 ? [] : this.#open.splice(first);
    for (const { before, packets } of reopened) {
      if (!packets.isEmpty && before.tick < this.#end) this.#received.set(before.tick, packets);
    }
    [this.#progress, this.#revised] = [reopened[0]?.before ?? this.#progress, Infinity];
    return reopened.length;
  }

  /** Whether the next picture is decoded now, whatever else is known. */
  get #isNextReady() {
    const { tick } = this.#progress;
    return this.#received.get(tick)?.isWhole || tick === this.playRange.firstTick;
  }

  /** If the server left out the next picture, the tick at which it went on. @param {number} tick */
  #endOfGap(tick) {
    const { tick: start, lastPacket } = this.#progress;
    if (this.#isNextReady) return null;
    if (start < this.#skippedTo && this.#skippedTo <= tick) return this.#skippedTo;
    if (this.#received.has(start) || this.#received.size === 0 || !lastPacket) return null;
    // A reference picture has a packet at the least, so too few are missing for all to be lost.
    const target = Math.min(...this.#received.keys());
    const missing = Number(this.#received.get(target)?.first) - lastPacket.sequence - 1;
    const absent = range(lastPacket.tick + 1, target);
    return absent.length > this.#depth || missing < absent.filter((one) => this.#isReference(one)).length ? target : null;
  }

  /** In mid-group, the decoder needs a picture for each since the key picture. @param {number} target */
  #crossGap(target) {
    const first = Math.max(this.#keyTickBefore(target), this.#progress.tick);
    this.#jumpTo(target);
    return range(first, target).map((tick) => this.#enqueue(tick, null, false));
  }

  /** @param {number} tick @param {Bytes[] | null} nals @param {boolean} isClean @returns {AccessUnit} */
  #enqueue(tick, nals, isClean) {
    const [picture, place] = [this.#picture(tick), this.#queue.placeOf(this.#shownTick(tick))];
    this.#queue.add(place, { tick, display: this.#structure.displays[picture], isClean });
    return { tick, picture, place, nals };
  }

  /** @param {number} tick */
  #jumpTo(tick) {
    for (const earlier of this.#received.keys()) if (earlier < tick) this.#received.delete(earlier);
    [this.#open, this.#progress, this.#revised] = [[], { tick, isClean: true }, Infinity];
  }

  /** Whether to hold the last picture, rather than conceal the next. @param {number} tick */
  #isWorthWaiting(tick) {
    const { tick: start } = this.#progress;
    if (this.#isNextReady) return false;
    const isLate = this.isLinkBehind || this.#isLinkSlow || this.#viewer.ahead > 0 || tick - this.sentTicks >= GUESS_SECONDS * this.#rate;
    const isStarved = tick >= this.sentTicks && isLate;
    if (start >= this.sentTicks) return isStarved;
    const isCareful = isStarved || this.#shunsDamage || this.#heldFor > LONG_HOLD * this.#rate;
    if (!(isCareful && this.#viewer.mode.awaitsLatePackets && this.#isReference(start))) return false;
    const newest = Math.min(tick, this.sentTicks - 1);
    return newest - start < this.#depth && this.#keyTickBefore(newest) <= start;
  }

  /** @param {number} tick @param {PicturePackets} packets */
  #isSettled(tick, packets) {
    return packets.isWhole || this.#isSpent(tick) || !(this.#viewer.mode.awaitsLatePackets || this.#hasGaps || tick >= this.sentTicks);
  }

  #closeSettled() {
    const open = this.#open;
    while (open.length && this.#isSettled(open[0].before.tick, open[0].packets)) open.shift();
  }

  #takeNext() {
    const before = this.#progress;
    const { tick } = before;
    const packets = this.#received.get(tick) ?? new PicturePackets();
    const isIdr = this.#keyTickBefore(tick) === tick;
    this.#received.delete(tick);
    if (isIdr) [this.#keyTick, this.#open] = [tick, []]; // what comes for earlier pictures would never be seen
    this.#closeSettled();
    if (this.#open.length || !this.#isSettled(tick, packets)) this.#open.push({ before, packets });
    if (this.#open.length > this.#depth) this.#open.shift();
    const isClean = packets.isWhole && (isIdr || before.isClean);
    this.#progress = {
      tick: tick + 1,
      isClean: this.#isReference(tick) ? isClean : before.isClean,
      lastPacket: packets.isEmpty ? before.lastPacket : { sequence: packets.last, tick },
    };
    return this.#enqueue(tick, packets.nals(), isClean);
  }
}
