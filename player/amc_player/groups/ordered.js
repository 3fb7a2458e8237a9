// One RTP stream, put back in order. The server resends until every packet has come.

/** @import {Packet} from "../wire/rtp.js" */
import { LossDetector, MAX_GAP } from "../receive/losses.js";
import { range, unwrap } from "../wire/numbers.js";

const MOST_REORDERING = 0.1; // seconds
const MAX_NACKS = 24;

export class OrderedStream {
  /** @type {Map<number, Packet>} */
  #early = new Map();

  /** @param {{ssrc: number, firstSequence: number}} stream */
  constructor({ ssrc, firstSequence }) {
    this.ssrc = ssrc;
    this.losses = new LossDetector(firstSequence, MOST_REORDERING);
    this.nextSequence = firstSequence;
  }

  /** When the packet whose turn it is was first missed. It is infinite if none is. */
  get blockedSince() {
    return this.losses.missedAt(this.nextSequence);
  }

  /** Returns the packets whose turn has come, with their sequence numbers unwrapped. @param {Packet} packet @param {number} now @param {boolean} isOriginal */
  add(packet, now, isOriginal) {
    const sequence = unwrap(packet.sequence, this.losses.unseen, 16);
    if (sequence >= this.nextSequence + MAX_GAP) return [];
    const isNew = this.losses.arrive({ sequence, tick: 0, marker: false }, isOriginal ? now : null, now);
    if (isNew) this.#early.set(sequence, { ...packet, sequence });
    const due = [];
    for (let next = this.#early.get(this.nextSequence); next; next = this.#early.get(this.nextSequence)) {
      due.push(next);
      this.#early.delete(this.nextSequence++);
    }
    return due;
  }

  /** Lists the oldest packets that are missing, each time, since any report may be lost. @param {number} now */
  nacks(now) {
    const { missing } = this.losses.report(now, -Infinity).lossReport;
    return missing.flatMap(([start, stop]) => range(start, stop)).slice(0, MAX_NACKS);
  }
}
