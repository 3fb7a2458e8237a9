// Deciding which packets are missing. amc_client/losses.py gives the reasons.

/** @import {LossReport} from "../wire/rtcp.js" */
import { ascending } from "../wire/numbers.js";

export const MAX_GAP = 20_000; // a packet further ahead than this is not believed
const FIRST_WAIT = 0.03; // seconds for reordering, on a link that has not yet lost a packet
const LEAST_WAIT = 0.002;
const HALF_LIFE = 5; // of the memory of a late packet
const [REPORTED_SECONDS, REPORTED_RUNS] = [2, 100];

/** The worst delay seen lately. */
class Lateness {
  #worst = 0;
  #seenAt = 0;

  /** @param {number} seconds @param {number} now */
  note(seconds, now) {
    const faded = this.#worst * 0.5 ** (Math.max(now - this.#seenAt, 0) / HALF_LIFE);
    [this.#worst, this.#seenAt] = [Math.max(faded, seconds), now];
  }

  get wait() {
    return LEAST_WAIT + 1.25 * this.#worst;
  }
}

/** @param {Iterable<number>} sequences */
function runsOf(sequences) {
  /** @type {LossReport["missing"]} */
  const runs = [];
  for (const sequence of ascending(sequences)) {
    const last = runs.at(-1);
    if (last?.[1] === sequence) last[1]++;
    else runs.push([sequence, sequence + 1]);
  }
  return runs;
}

export class LossDetector {
  received = 0;
  /** The first whose last packet has neither come nor been given up. */
  awaitedTick = 0;
  hasChanges = false;
  #since;
  #longestWait;
  #firstWait;
  #presumesLossless = true;
  /** By sequence number, when the gap was seen. @type {Map<number, number>} */
  #gaps = new Map();
  /** @type {Map<number, number>} */
  #missing = new Map();
  /** @type {Set<number>} */
  #cameLate = new Set();
  /** @type {number[]} */
  #nacks = [];
  #overdue = 0;
  #reports = 0;
  #lastArrival = -Infinity;
  #reordering = new Lateness();
  #slowness = new Lateness();

  /** @param {number} firstSequence @param {number} latency */
  constructor(firstSequence, latency) {
    this.unseen = this.#since = firstSequence;
    this.#longestWait = Math.max(latency, LEAST_WAIT);
    this.#firstWait = Math.min(FIRST_WAIT, latency / 2);
  }

  get hasGaps() {
    return this.#gaps.size > 0;
  }

  get hasMissing() {
    return this.#missing.size > this.#cameLate.size;
  }

  /** @param {number} sequence */
  missedAt(sequence) {
    return this.#gaps.get(sequence) ?? this.#missing.get(sequence) ?? Infinity;
  }

  get gapDeadline() {
    const [seenAt = Infinity] = this.#gaps.values();
    return seenAt + Math.max(this.#wait(this.#reordering), this.#presumesLossless ? this.#firstWait : 0);
  }

  /** When to give up on `awaitedTick`, whose packets should come at `due`. @param {number} due */
  tailDeadline(due) {
    return this.#presumesLossless ? Infinity : Math.max(due, this.#lastArrival) + this.#wait(this.#slowness);
  }

  /**
   * False for a duplicate.
   * @param {{sequence: number, tick: number, marker: boolean}} packet
   * @param {number | null} due Null for one that was resent or restored, which tells nothing of the link's timing.
   * @param {number} now
   */
  arrive({ sequence, tick, marker }, due, now) {
    const seenAt = sequence >= this.unseen ? now : (this.#gaps.get(sequence) ?? this.#missing.get(sequence));
    if (seenAt === undefined || this.#cameLate.has(sequence)) return false;
    if (sequence >= this.unseen) {
      this.hasChanges ||= this.#overdue > tick; // it had been given up for lost
      this.expect(sequence, tick + +marker, now);
      this.unseen = sequence + 1;
      if (due === null) this.#presumesLossless = false;
      else {
        this.#slowness.note(now - Math.max(due, this.#lastArrival), now);
        [this.#lastArrival, this.#overdue, this.awaitedTick] = [now, 0, tick + +marker];
      }
    }
    this.#gaps.delete(sequence);
    if (this.#missing.delete(sequence)) this.hasChanges = true;
    if (due !== null) {
      this.#reordering.note(now - seenAt, now);
      this.received++;
    }
    return true;
  }

  /** The packets before `unseen`, and all of so many ticks, should have come by now. @param {number} unseen @param {number} sentTicks @param {number} now */
  expect(unseen, sentTicks, now) {
    if (unseen >= this.unseen + MAX_GAP) return;
    for (; this.unseen < unseen; this.unseen++) {
      if (this.#overdue)
        this.#declare(this.unseen, now); // no second wait
      else this.#gaps.set(this.unseen, now);
    }
    this.awaitedTick = Math.max(this.awaitedTick, sentTicks);
  }

  /** The packet that just arrived is of no use any more. @param {number} sequence @param {number} now */
  discard(sequence, now) {
    this.#missing.set(sequence, now);
    this.#cameLate.add(sequence);
    this.hasChanges = true;
  }

  /** @param {number} now */
  giveUpGaps(now) {
    for (const [sequence, seenAt] of this.#gaps) {
      if (now < this.gapDeadline) return;
      this.#gaps.delete(sequence);
      this.#declare(sequence, seenAt);
    }
  }

  giveUpTail() {
    this.#overdue = ++this.awaitedTick;
    this.#nacks.push(this.unseen);
    this.hasChanges = true;
  }

  /**
   * The packets to NACK since the last report, and the whole loss report.
   * @param {number} now
   * @param {number} usefulFrom A packet from here on stays in it for as long as it is missing.
   * @returns {{nacks: number[], lossReport: LossReport}}
   */
  report(now, usefulFrom = Infinity) {
    const runs = runsOf(this.#missing.keys());
    while (runs.length && runs[0][1] <= usefulFrom) {
      const [start, stop] = runs[0];
      if (runs.length <= REPORTED_RUNS && Number(this.#missing.get(stop - 1)) >= now - REPORTED_SECONDS) break;
      this.#since = Math.max(this.#since, stop);
      for (let sequence = start; sequence < stop; sequence++) {
        this.#missing.delete(sequence);
        this.#cameLate.delete(sequence);
      }
      runs.shift();
    }
    const [firstGap = this.unseen] = this.#gaps.keys();
    const settled = Math.min(firstGap, runs[REPORTED_RUNS]?.[0] ?? Infinity); // the rest wait their turn
    const missing = runs.slice(0, REPORTED_RUNS);
    this.hasChanges = false;
    return {
      nacks: this.#nacks.splice(0),
      lossReport: { number: ++this.#reports, since: this.#since, settled, unseen: this.unseen, overdue: this.#overdue, missing },
    };
  }

  /** @param {Lateness} lateness */
  #wait(lateness) {
    return Math.min(lateness.wait, this.#longestWait);
  }

  /** @param {number} sequence @param {number} seenAt */
  #declare(sequence, seenAt) {
    this.#missing.set(sequence, seenAt);
    this.#nacks.push(sequence);
    [this.hasChanges, this.#presumesLossless] = [true, false];
  }
}
