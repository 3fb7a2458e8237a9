// A title's Opus packets: where each lies among the pictures, and how several share a payload (RFC 6716 section 3.2.5).

/** @import {Bytes} from "./bytes.js" */
import { concat } from "./bytes.js";

/** @typedef {{rateNumerator: number, rateDenominator: number}} PictureRate */

export const SAMPLE_RATE = 48_000;
export const PACKET_SAMPLES = 960;
const PACKETS_A_SECOND = SAMPLE_RATE / PACKET_SAMPLES;
const MAX_FRAMES = 6;
const CODE = 0b11; // These bits of the first byte are 0 for one frame, and 3 for any number.
const VARIABLE_SIZES = 0x80;
const LONG_FRAME = 252; // From this size on, it takes two bytes to say.

/** Returns the first packet that starts in a picture's interval, or after it. @param {number} picture @param {PictureRate} rate */
export function firstPacket(picture, { rateNumerator, rateDenominator }) {
  return Math.ceil((picture * PACKETS_A_SECOND * rateDenominator) / rateNumerator);
}

/** Returns the picture in whose interval a packet starts. @param {number} number @param {PictureRate} rate */
export function pictureOfPacket(number, { rateNumerator, rateDenominator }) {
  return Math.floor((number * rateNumerator) / (PACKETS_A_SECOND * rateDenominator));
}

/** Undoes the server's joining of packets. Any other payload stays one packet, for the decoder to judge. @param {Bytes} payload */
export function split(payload) {
  if (payload.length < 2 || (payload[0] & CODE) !== CODE) return [payload];
  const count = payload[1] - VARIABLE_SIZES;
  if (count < 2 || count > MAX_FRAMES) return [payload];
  let at = 2;
  const sizes = [];
  while (sizes.length < count - 1) {
    const first = payload[at++] ?? 0;
    sizes.push(first < LONG_FRAME ? first : first + 4 * (payload[at++] ?? 0));
  }
  const lastSize = sizes.reduce((rest, size) => rest - size, payload.length - at);
  if (lastSize < 0) return [payload];
  const head = [payload[0] & ~CODE];
  return [...sizes, lastSize].map((size) => {
    at += size;
    return concat([head, payload.subarray(at - size, at)]);
  });
}
