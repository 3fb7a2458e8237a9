// When each packet arrived, for the server's congestion control (RFC 8888).

/** @import {Arrivals} from "../wire/rtcp.js" */
/** @import {Packet} from "../wire/rtp.js" */
import { range, unwrap } from "../wire/numbers.js";
import { SHORT_TIME_RATE } from "../wire/rtcp.js";

const MOST_REPORTED = 120; // packets in one report, which must fit a datagram beside the loss report
const [REPEATED, REPEATED_SECONDS] = [6, 2]; // of the packets in the last report, which may be lost
const LOOK_BACK = 48; // packets; the most that a report goes back, for a late one or over a gap

export class ArrivalLog {
  /** Packets to report. */
  pending = 0;
  /** @type {Map<number, {unreported: number, unseen: number, times: Map<number, number>}>} */
  #streams;

  /** @param {[ssrc: number, firstSequence: number][]} streams */
  constructor(streams) {
    this.#streams = new Map(streams.map(([ssrc, first]) => [ssrc, { unreported: first, unseen: first, times: new Map() }]));
  }

  /** @param {Packet} packet @param {number} now */
  add(packet, now) {
    const stream = this.#streams.get(packet.ssrc);
    if (!stream) return;
    const sequence = unwrap(packet.sequence, stream.unseen, 16);
    if (stream.times.has(sequence) || sequence < stream.unreported - LOOK_BACK) return;
    if (stream.unreported === stream.unseen) stream.unreported = Math.max(stream.unreported, sequence - LOOK_BACK);
    stream.times.set(sequence, now);
    stream.unreported = Math.min(stream.unreported, sequence);
    stream.unseen = Math.max(stream.unseen, sequence + 1);
    this.pending++;
  }

  /** @param {number} now @returns {Arrivals} */
  report(now) {
    const streams = [];
    let room = MOST_REPORTED;
    this.pending = 0;
    for (const [ssrc, stream] of this.#streams) {
      const { times } = stream;
      let first = stream.unreported;
      while (stream.unreported - first < REPEATED && (times.get(first - 1) ?? -Infinity) > now - REPEATED_SECONDS) first--;
      const ages = range(first, Math.min(stream.unseen, first + room)).map((one) => (times.has(one) ? now - Number(times.get(one)) : null));
      if (ages.length) {
        streams.push({ ssrc, first, ages });
        room -= ages.length;
        stream.unreported = Math.max(first + ages.length, stream.unreported);
        for (const one of times.keys()) if (one < stream.unreported - LOOK_BACK) times.delete(one);
      }
      this.pending += stream.unseen - stream.unreported;
    }
    return { timestamp: Math.round(now * SHORT_TIME_RATE), streams };
  }
}
