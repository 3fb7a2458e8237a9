// H.264 in RTP (RFC 6184): single NAL units, STAP-A and FU-A.

/** @import {Bytes} from "./bytes.js" */
import { concat } from "./bytes.js";

const [STAP_A, FU_A] = [24, 28];
const [TYPE, IMPORTANCE, START, END] = [0x1f, 0x60, 0x80, 0x40];

/** @param {number} head A NAL unit's first byte. */
export function isSlice(head) {
  return (head & TYPE) === 1 || (head & TYPE) === 5;
}

/** @param {Bytes} payload */
function disaggregate(payload) {
  const nals = [];
  for (let at = 1; at + 2 < payload.length; ) {
    const end = at + 2 + (payload[at] << 8) + payload[at + 1];
    if (end === at + 2 || end > payload.length) break;
    nals.push(payload.subarray(at + 2, end));
    at = end;
  }
  return nals;
}

/** Whether it is a unit, a fragment, or an aggregate whose sizes add up. @param {Bytes} payload */
export function isWellFormed(payload) {
  const type = payload.length > 1 ? payload[0] & TYPE : 0;
  if (type !== STAP_A) return (type > 0 && type < STAP_A) || type === FU_A;
  return disaggregate(payload).reduce((size, nal) => size + 2 + nal.length, 1) === payload.length;
}

/** Whether nothing that a decoder needs of its picture comes before it. @param {Bytes} payload */
export function startsPicture(payload) {
  const type = payload[0] & TYPE;
  if (type === FU_A && !(payload[1] & START)) return false;
  const at = type === STAP_A ? 3 : +(type === FU_A);
  return !isSlice(payload[at]) || payload[at + 1] >= 0x80; // the code of first_mb_in_slice 0
}

/** The NAL units that are whole. @param {[sequence: number, payload: Bytes][]} payloads In order. */
export function depacketise(payloads) {
  /** @type {Bytes[]} */
  const nals = [];
  /** @type {Bytes[]} */
  let fragments = [];
  for (const [index, [sequence, payload]] of payloads.entries()) {
    const type = payload[0] & TYPE;
    if (type !== FU_A || payloads[index - 1]?.[0] !== sequence - 1) fragments = [];
    if (type === STAP_A) nals.push(...disaggregate(payload));
    else if (type !== FU_A) nals.push(payload);
    else {
      if (payload[1] & START) fragments = [Uint8Array.of((payload[0] & IMPORTANCE) | (payload[1] & TYPE))];
      if (fragments.length) fragments.push(payload.subarray(2));
      if (fragments.length && payload[1] & END) nals.push(concat(fragments.splice(0)));
    }
  }
  return nals;
}
