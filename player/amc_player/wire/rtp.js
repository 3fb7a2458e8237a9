// RTP packets (RFC 3550 section 5.1), and the ticks that their timestamps count.

/** @import {Bytes} from "./bytes.js" */
/** @import {Description} from "./messages.js" */
import { viewOf } from "./bytes.js";
import { unwrap } from "./numbers.js";

/**
 * @typedef {{jumps: number, picture: number, rendition?: number}} Position
 * @typedef {{ssrc: number, sequence: number, timestamp: number, marker: boolean, payload: Bytes,
 *   position: Position | null, type: number}} Packet
 */

export const CLOCK_RATE = 90_000;
export const [MEDIA, RESEND, PARITY, SOUND, SOUND_RESEND] = [96, 97, 99, 111, 112];
const HEADER = 12;
const POSITION_ID = 1;
const RENDITION_ID = 2;

/** A malformed datagram is dropped. Reading past its end gives a RangeError too. */
export class PacketError extends RangeError {}

/** RTP and RTCP share the way (RFC 5761 section 4). @param {Bytes} data */
export function isRtcp(data) {
  return data.length >= 8 && data[0] >> 6 === 2 && data[1] >= 192 && data[1] <= 223;
}

/** Among header extensions of the one-byte form (RFC 8285). @param {Bytes} elements */
function findPosition(elements) {
  /** @type {Position | null} */
  let position = null;
  for (let at = 0; at < elements.length; at += elements[at] ? 2 + (elements[at] & 15) : 1) {
    const id = elements[at] >> 4;
    if (id === POSITION_ID) position = { jumps: elements[at + 1], picture: viewOf(elements).getUint32(at + 2), rendition: 0 };
    if (id === RENDITION_ID && position) position.rendition = viewOf(elements).getUint8(at + 1);
  }
  return position;
}

/** @param {Bytes} data @returns {Packet} */
export function parsePacket(data) {
  const view = viewOf(data);
  const extension = HEADER + 4 * (data[0] & 15);
  const start = data[0] & 0x10 ? extension + 4 + 4 * view.getUint16(extension + 2) : extension;
  const end = data.length - (data[0] & 0x20 ? data[data.length - 1] : 0);
  if (data[0] >> 6 !== 2 || start > end) throw new PacketError("not an RTP packet");
  return {
    ssrc: view.getUint32(8),
    sequence: view.getUint16(2),
    timestamp: view.getUint32(4),
    marker: data[1] >= 0x80,
    payload: data.subarray(start, end),
    position: findPosition(data.subarray(extension + 4, start)),
    type: data[1] & 0x7f,
  };
}

/** What a resend holds (RFC 4588 section 4). @param {Packet} resend @returns {Packet} */
export function originalOf(resend) {
  return { ...resend, sequence: viewOf(resend.payload).getUint16(0), payload: resend.payload.subarray(2) };
}

/** A session's time counts in ticks, one for each frame interval. */
export class TickClock {
  #first;
  #step;

  /** @param {Description} description */
  constructor({ rateNumerator, rateDenominator, firstTimestamp }) {
    this.interval = rateDenominator / rateNumerator;
    this.#first = firstTimestamp;
    this.#step = (CLOCK_RATE * rateDenominator) / rateNumerator;
  }

  /** @param {number} timestamp @param {number} near A tick. */
  tick(timestamp, near) {
    return Math.round(unwrap(timestamp - this.#first, Math.round(near * this.#step), 32) / this.#step);
  }
}
