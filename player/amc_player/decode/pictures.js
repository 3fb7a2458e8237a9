// One picture for whatever arrived of each: all, some or nothing.
//
// WebCodecs cannot take a picture back. So the group's access units are kept, and when a late packet
// mends one, the decoder starts again at their key picture.

/** @import {AccessUnit, Due} from "../receive/playout.js" */
/** @import {Description} from "../wire/messages.js" */
/** @import {Structure} from "../wire/structure.js" */
/** @import {Header, Slice} from "./slice-header.js" */
import { MAX_REDECODED } from "../receive/playout.js";
import { isSlice } from "../wire/h264.js";
import { range } from "../wire/numbers.js";
import { B_SLICE, I_SLICE } from "../wire/structure.js";
import { Backdrop } from "./backdrop.js";
import { lostRuns, writeFiller } from "./filler.js";
import { FrameDecoder } from "./frames.js";
import { colourOf, parameterSetsOf } from "./parameter-sets.js";
import { expectedHeader, parseSlice } from "./slice-header.js";

export class ConcealingDecoder {
  /** Macroblocks that were filled in, in pictures that were still to be shown. */
  concealed = 0;
  #structure;
  #interval;
  #setsById;
  #sets;
  #frames;
  #onError;
  /** From the key picture on, as far as they may be decoded again. @type {AccessUnit[]} */
  #group = [];
  /** For the group's key picture. @type {Backdrop | null} */
  #backdrop = null;
  /** Ticks of the group that were never sent, or are B pictures built on one. They are not shown. @type {Set<number>} */
  #smeared = new Set();
  /** @type {Promise<unknown>} */
  #work = Promise.resolve();

  /** @param {Description} description @param {Structure} structure @param {(error: Error) => void} onError */
  constructor(description, structure, onError) {
    const all = description.renditions.map(parameterSetsOf);
    this.#setsById = new Map(all.map((sets) => [sets.id, sets]));
    [this.#sets] = this.#setsById.values();
    this.#structure = structure;
    this.#interval = description.rateDenominator / description.rateNumerator;
    this.#frames = new FrameDecoder(colourOf(description.renditions), onError);
    this.#onError = onError;
  }

  /**
   * The frame to show, which the caller closes; null if the last one stays.
   * @param {Due} due
   * @param {boolean} isBehind The decoder is too slow, and is spared the pictures that nothing refers to.
   */
  async show(due, isBehind = false) {
    const taken = await this.#inTurn(async () => {
      await this.#decode(due, isBehind);
      const tick = due.shown?.isHeld ? null : (due.shown?.decodedTick ?? null);
      const frame = tick === null || this.#smeared.has(tick) ? null : this.#frames.take(tick);
      this.#frames.discardBefore(due.place - this.#structure.reorderDepth); // a seek may move places so far
      return { frame };
    });
    return taken?.frame ?? null;
  }

  /** After the title's last picture. */
  flush() {
    return this.#inTurn(() => this.#frames.flush());
  }

  close() {
    this.#onError = () => {};
    this.#frames.close();
  }

  /** @template T @param {() => Promise<T>} job */
  #inTurn(job) {
    const done = this.#work.then(job).catch((error) => void this.#onError(error));
    this.#work = done;
    return done;
  }

  /** @param {Due} due @param {boolean} isBehind */
  async #decode({ takeBack, units, place }, isBehind) {
    const again = takeBack ? this.#group.slice(0, -takeBack) : [];
    for (const unit of [...again, ...units]) await this.#decodeUnit(unit, isBehind ? Infinity : place);
  }

  /** @param {AccessUnit} unit @param {number} place Earlier pictures are needed only as references. */
  async #decodeUnit(unit, place) {
    const { tick, picture } = unit;
    const slices = this.#slicesOf(unit);
    const key = this.#structure.keys[picture];
    const sets = slices[0]?.header.sets ?? this.#sets;
    if (sets !== this.#sets) {
      this.#sets = sets;
      // The size changed at a key picture. If this is a later one, all before it were lost, and filled in at the wrong size.
      for (const lost of range(key, picture))
        await this.#decodeUnit({ tick: tick - picture + lost, picture: lost, place: -1, nals: null }, place);
    }
    if (picture === key) this.#startGroup(tick);
    if (this.#group.length <= MAX_REDECODED) this.#group.push(unit);
    const nearest = tick - picture + this.#structure.nearestReference(picture);
    const header = slices[0]?.header ?? expectedHeader(this.#structure, picture, sets);
    if (!unit.nals || (header.sliceType === B_SLICE && this.#smeared.has(nearest))) this.#smeared.add(tick);
    if (unit.place < place && !header.importance) return;
    const nals = await this.#complete(unit, header, slices, unit.place >= place);
    if (header.isIdr) this.#frames.restart(sets);
    const shownAt = (tick + this.#structure.displays[picture] - picture) * this.#interval;
    this.#frames.decode(unit, header.isIdr ? [...sets.nals, ...nals] : nals, header.isIdr, shownAt);
  }

  /** @param {number} tick */
  #startGroup(tick) {
    if (tick !== this.#group[0]?.tick) this.#backdrop = null;
    this.#group = [];
    for (const old of this.#smeared) if (old >= tick || old < tick - this.#structure.reorderDepth - 1) this.#smeared.delete(old);
  }

  /** In order. @param {AccessUnit} unit */
  #slicesOf({ nals }) {
    const slices = (nals ?? []).filter((nal) => isSlice(nal[0])).map((nal) => parseSlice(nal, this.#setsById));
    return slices.filter(({ isRedundant }) => !isRedundant).sort((a, b) => a.first - b.first);
  }

  /** The slices, with fillers between them. @param {AccessUnit} unit @param {Header} header @param {Slice[]} slices @param {boolean} isCounted */
  async #complete({ picture }, header, slices, isCounted) {
    const { outlines, frameNumbers } = this.#structure;
    const runs = lostRuns(slices, header.sets.macroblocks);
    const backdrop = runs.length && header.sliceType === I_SLICE ? await this.#backdropFor(header) : new Backdrop();
    const back = frameNumbers[picture] - frameNumbers[this.#structure.nearestReference(picture)];
    const references = { forgotten: outlines[picture].forgotten, back };
    const fillers = runs.map((run) => ({ ...run, nal: writeFiller(header, references, run, backdrop) }));
    if (isCounted) for (const { first, end } of runs) this.concealed += end - first;
    return [...slices, ...fillers].sort((a, b) => a.first - b.first).map(({ nal }) => nal);
  }

  /** @param {Header} header */
  async #backdropFor({ isIdr }) {
    if (isIdr && this.#backdrop) return this.#backdrop;
    if (isIdr) await this.#frames.flush();
    const frame = this.#frames.last?.clone() ?? null;
    const backdrop = await Backdrop.of(frame).finally(() => frame?.close());
    if (isIdr) this.#backdrop = backdrop;
    return backdrop;
  }
}
