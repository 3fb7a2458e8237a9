// The pictures and sound that a viewer holds, by their place in the title.
//
// Of each group it holds the first pictures in decoding order, so all that it holds can be decoded.
// A key picture for a group that is held begins another version. That takes the place of the first
// once it is as long, unless the first is complete and no worse. Whoever is decoding the first
// version may keep its list of pictures, and finish it.
//
// Positions count pictures in display order. In a loop, an end may lie beyond the title's length.
// This folder is the twin of client/amc_client/groups/, and tests/service/test_player_groups.py holds it to that.

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {HeldRun} from "../wire/holdings.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {Structure} from "../wire/structure.js" */
import { AHEAD_BYTES, LACKING, MAX_RUNS, SOUND_PRE_ROLL } from "../wire/holdings.js";
import { ascending, modulo } from "../wire/numbers.js";
import { firstPacket, pictureOfPacket } from "../wire/opus.js";

/**
 * @typedef {{rendition: number, nals: Bytes[]}} HeldPicture
 * @typedef {{start: number, stop: number}} Span It reaches up to, but without, `stop`.
 */

export const MOST_BYTES = 1.5 * AHEAD_BYTES; // Beyond these, it keeps only what it can play without a break.
const REFUSED_BYTES = 2 * MOST_BYTES; // No honest server reaches them.
const BEHIND_SECONDS = 30;

const lengthOf = (/** @type {Span} */ { start, stop }) => Math.max(stop - start, 0);
const sizeOf = (/** @type {HeldPicture} */ { nals }) => nals.reduce((size, nal) => size + nal.length, 0);
const poorness = (/** @type {HeldPicture[]} */ pictures) => pictures.reduce((sum, { rendition }) => sum + rendition, 0);

/** @param {HeldRun[]} runs @param {HeldRun} run */
function extend(runs, { rendition, pictures }) {
  const last = runs.at(-1);
  if (last?.rendition === rendition) last.pictures += pictures;
  else if (pictures) runs.push({ rendition, pictures });
}

export class Group {
  /** @type {HeldPicture[]} */
  pictures = [];
  /** @type {HeldRun[]} */
  runs = [];
  /** @type {Map<number, Bytes>} */
  sound = new Map();
  size = 0;

  /** @param {Span} span Of its pictures, which is the same in both orders. @param {Span} soundSpan Of the packets that start within it. */
  constructor(span, soundSpan) {
    this.span = span;
    this.soundSpan = soundSpan;
  }

  get isComplete() {
    return this.pictures.length === lengthOf(this.span);
  }

  /** @param {HeldPicture} picture */
  add(picture) {
    this.pictures.push(picture);
    this.size += sizeOf(picture);
    extend(this.runs, { rendition: picture.rendition, pictures: 1 });
  }

  clearPictures() {
    for (const picture of this.pictures) this.size -= sizeOf(picture);
    this.pictures = [];
    this.runs = [];
  }
}

export class GroupStore {
  #description;
  #frames;
  #soundPackets;
  /** By key picture. @type {Map<number, Group>} */
  #groups = new Map();
  /** @type {Group | null} */
  #replaced = null;
  /** @type {HeldPicture[]} */
  #replacement = [];

  /** @param {Description} description @param {Structure} structure */
  constructor(description, structure) {
    this.structure = structure;
    this.isLooping = description.loop;
    this.#description = description;
    this.#frames = description.frames;
    this.#soundPackets = description.sound ? firstPacket(description.frames, description) : 0;
  }

  get size() {
    return [...this.#groups.values()].reduce((size, group) => size + group.size, 0);
  }

  /** The key pictures that it holds, in order. */
  get heldKeys() {
    return ascending([...this.#groups.values()].flatMap(({ pictures, span }) => (pictures.length ? [span.start] : [])));
  }

  /** Returns the group that a picture belongs to, which may hold nothing yet. @param {number} picture */
  groupOf(picture) {
    const { keys } = this.structure;
    const start = keys[picture];
    let group = this.#groups.get(start);
    if (!group) {
      let stop = picture;
      while (keys[stop] === start) stop++;
      const packetAt = (/** @type {number} */ one) => Math.min(firstPacket(one, this.#description), this.#soundPackets);
      group = new Group({ start, stop }, { start: packetAt(start), stop: packetAt(stop) });
      this.#groups.set(start, group);
    }
    return group;
  }

  /** Takes a picture, by its number in decoding order. One that follows none is dropped. @param {number} number @param {HeldPicture} picture */
  addPicture(number, picture) {
    if (number >= this.#frames) return;
    const group = this.groupOf(number);
    const place = number - group.span.start;
    if (place === 0) {
      this.#replaced = group.pictures.length ? group : null;
      this.#replacement = [];
    }
    if (group === this.#replaced && place === this.#replacement.length) {
      this.#replacement.push(picture);
      this.#replaceIfReady(group);
    } else if (place === group.pictures.length && (place || this.size < REFUSED_BYTES)) group.add(picture);
  }

  /** @param {number} number @param {Bytes} packet */
  addSound(number, packet) {
    if (number >= this.#soundPackets) return;
    const group = this.#groupOfSound(number);
    group.size += packet.length - (group.sound.get(number)?.length ?? 0);
    group.sound.set(number, packet);
  }

  /** @param {number} number */
  sound(number) {
    return this.#groupOfSound(number).sound.get(number);
  }

  /** Returns the first packet that playing from a position needs. @param {number} position */
  firstSound(position) {
    return Math.max(firstPacket(position, this.#description) - SOUND_PRE_ROLL, 0);
  }

  /** Returns the first position that cannot be played yet. It looks `most` pictures ahead. @param {number} position */
  playableUntil(position, most = Infinity) {
    const end = this.#picturesUntil(position, most);
    if (!this.#soundPackets) return end;
    const heard = this.firstSound(position) + this.soundHeld(position, most);
    const laps = Math.floor(heard / this.#soundPackets);
    return Math.max(Math.min(end, laps * this.#frames + this.#pictureOfSound(heard % this.#soundPackets)), position);
  }

  /** Counts the packets in a row from `firstSound` on. @param {number} position */
  soundHeld(position, most = Infinity) {
    if (!this.#soundPackets) return 0;
    const number = Math.min(this.firstSound(position), this.#soundPackets - 1);
    const start = this.#pictureOfSound(number);
    let count = 0;
    for (const { laps, group } of this.#groupsFrom(start, position - start + most)) {
      const { soundSpan, sound } = group;
      const wanted = { start: laps ? soundSpan.start : Math.max(number, soundSpan.start), stop: soundSpan.stop };
      if (sound.size < lengthOf(soundSpan)) {
        let held = 0;
        while (sound.has(wanted.start + held)) held++;
        if (held < lengthOf(wanted)) return count + held;
      }
      count += lengthOf(wanted);
    }
    return count;
  }

  /** Lists what is held of the groups that reach `ahead` pictures past a position. @param {number} position @param {number} ahead */
  runs(position, ahead) {
    /** @type {HeldRun[]} */
    const runs = [];
    for (const { group } of this.#groupsFrom(position, ahead)) {
      for (const run of group.runs) extend(runs, run);
      extend(runs, { rendition: LACKING, pictures: lengthOf(group.span) - group.pictures.length });
    }
    return runs.slice(0, MAX_RUNS);
  }

  /** Drops the pictures of other renditions, but for groups that reach into `spared`. @param {number} rendition @param {Span} spared */
  keepOnly(rendition, spared) {
    this.#replaced = null;
    for (const group of this.#groups.values()) {
      const isSpared = lengthOf(spared) > 0 && group.span.start < spared.stop && spared.start < group.span.stop;
      if (!isSpared && group.runs.some((run) => run.rendition !== rendition)) group.clearPictures();
    }
  }

  /** Drops what lies far behind. Then drops the farthest groups, until the rest fits. @param {number} position @param {number} ahead */
  trim(position, ahead) {
    const start = this.#pictureOfSound(this.firstSound(position));
    const unbroken = this.#picturesUntil(position, ahead) - start;
    const needed = new Set(Array.from(this.#groupsFrom(start, unbroken + 1), ({ group }) => group));
    const wanted = new Set(Array.from(this.#groupsFrom(position, ahead), ({ group }) => group));
    const mostBehind = (BEHIND_SECONDS * this.#description.rateNumerator) / this.#description.rateDenominator;
    let { size } = this;

    const distance = (/** @type {Group} */ group) => {
      if (wanted.has(group)) return modulo(group.span.start - position, this.#frames);
      return Math.max(group.span.start - position, position - group.span.stop) + ahead;
    };

    const others = [...this.#groups.values()].filter((group) => !needed.has(group));
    for (const group of others.sort((a, b) => distance(b) - distance(a))) {
      const behind = this.isLooping ? modulo(position - group.span.stop, this.#frames) : position - group.span.stop;
      const isStale = !wanted.has(group) && behind > mostBehind;
      if (isStale || size > MOST_BYTES || !group.size) {
        size -= group.size;
        this.#groups.delete(group.span.start);
      }
    }
  }

  /** @param {Group} group */
  #replaceIfReady(group) {
    const replacement = this.#replacement;
    if (replacement.length < group.pictures.length) return;
    this.#replaced = null;
    if (group.isComplete && poorness(replacement) >= poorness(group.pictures)) return;
    group.clearPictures();
    for (const picture of replacement) group.add(picture);
  }

  /** Yields the groups that `most` pictures reach into, each with the loops before it. @param {number} position @param {number} most */
  *#groupsFrom(position, most) {
    const end = Math.min(position + Math.min(most, 2 * this.#frames), this.isLooping ? Infinity : this.#frames);
    for (let at = position; at < end; ) {
      const picture = at % this.#frames;
      const group = this.groupOf(picture);
      yield { laps: Math.floor(at / this.#frames), group };
      at += group.span.stop - picture;
    }
  }

  /** @param {number} position @param {number} most */
  #picturesUntil(position, most) {
    let end = position;
    for (const { laps, group } of this.#groupsFrom(position, most)) {
      const held = group.span.start + group.pictures.length;
      let display = held;
      if (!group.isComplete) {
        display = Math.max(held - this.structure.reorderDepth, group.span.start);
        while (this.structure.pictures[display] < held) display++;
      }
      end = Math.max(laps * this.#frames + display, position);
      if (!group.isComplete) break;
    }
    return end;
  }

  /** @param {number} number */
  #pictureOfSound(number) {
    return pictureOfPacket(number, this.#description);
  }

  /** @param {number} number */
  #groupOfSound(number) {
    return this.groupOf(this.#pictureOfSound(number));
  }
}
