// Compound RTCP packets: reading the server's, and writing the viewer's. docs/protocol.md lists the parts.

/** @import {Bytes} from "./bytes.js" */
/** @import {Holdings, Steering} from "./holdings.js" */
import { u16, u32, viewOf } from "./bytes.js";
import { parseSteering, serialiseHoldings } from "./holdings.js";
import { ascending, modulo } from "./numbers.js";
import { PacketError } from "./rtp.js";

/**
 * @typedef {{number: number, jumps: number, isPaused: boolean, isLinkSlow: boolean, firstTick: number,
 *   firstPicture: number, sentTicks: number, skippedTo: number, waitedMs: number}} SenderState
 * @typedef {{time: number, packets: number}} SenderInfo `time` is the middle 32 bits of its NTP time.
 * @typedef {{ssrc: number, info?: SenderInfo, state?: SenderState, steering?: Steering, challenge?: Bytes,
 *   goodbye?: boolean}} Control
 *
 * @typedef {{ssrc: number, fractionLost: number, lost: number, highest: number, jitter: number,
 *   lastReport: number, delay: number}} Reception
 * @typedef {{ssrc: number, first: number, ages: (number | null)[]}} StreamArrivals
 * @typedef {{timestamp: number, streams: StreamArrivals[]}} Arrivals
 * @typedef {{number: number, jumps: number, isPlaying: boolean, tick: number, offset: number}} Playhead
 * @typedef {{number: number, since: number, settled: number, unseen: number, overdue: number,
 *   missing: [start: number, stop: number][]}} LossReport
 * @typedef {{ssrc: number, reception: Reception, nacks: [ssrc: number, sequences: number[]][], arrivals: Arrivals,
 *   playhead: Playhead | null, holdings?: Holdings, lossReport: LossReport, challenge: Bytes | null}} Feedback
 */

export const SHORT_TIME_RATE = 65536;
const FEEDBACK_BYTES = 1024; // They fit the smallest QUIC packet.
const [SENDER_REPORT, RECEIVER_REPORT, DESCRIPTION, GOODBYE, APP, FEEDBACK] = [200, 201, 202, 203, 204, 205];
const [GENERIC_NACK, CONGESTION_FEEDBACK] = [1, 11];
const [CHALLENGE, LOSS_REPORT, SENDER_STATE, PLAYHEAD, HOLDINGS, STEERING] = [0, 1, 4, 5, 6, 7];
const APP_NAME = 0x414d4353; // AMCS
const CNAME = 1;

/** @param {Bytes} data */
export function parseControl(data) {
  /** @type {Control} */
  const control = { ssrc: viewOf(data).getUint32(4) };
  for (let rest = data; rest.length; ) {
    const size = 4 + 4 * viewOf(rest).getUint16(2);
    if (size > rest.length) throw new PacketError("a part is cut short");
    const part = viewOf(rest.subarray(0, size));
    const subtype = rest[1] === APP && part.getUint32(8) === APP_NAME ? rest[0] & 0x1f : null;
    if (rest[1] === SENDER_REPORT) control.info = { time: part.getUint32(10), packets: part.getUint32(20) };
    if (rest[1] === GOODBYE) control.goodbye = true;
    if (subtype === CHALLENGE) control.challenge = rest.slice(12, size);
    if (subtype === SENDER_STATE) control.state = parseSenderState(part);
    if (subtype === STEERING) control.steering = parseSteering(rest.subarray(12, size));
    rest = rest.subarray(size);
  }
  return control;
}

/** @param {DataView} part @returns {SenderState} */
function parseSenderState(part) {
  const [number, jumps, paused, slow] = [12, 13, 14, 15].map((at) => part.getUint8(at));
  const [firstTick, firstPicture, sentTicks, skippedTo, waitedMs] = [16, 20, 24, 28, 32].map((at) => part.getUint32(at));
  return { number, jumps, isPaused: paused > 0, isLinkSlow: slow > 0, firstTick, firstPicture, sentTicks, skippedTo, waitedMs };
}

/** @param {number} type @param {number} count @param {number[]} body */
function part(type, count, body) {
  return [0x80 | count, type, ...u16(body.length / 4), ...body];
}

/** RFC 4585 section 6.2.1. @param {number[]} sequences */
function nackEntries(sequences) {
  /** @type {[first: number, following: number][]} */
  const entries = [];
  for (const sequence of ascending(new Set(sequences.map((one) => modulo(one, 65536))))) {
    const last = entries.at(-1);
    if (last && sequence - last[0] <= 16) last[1] |= 1 << (sequence - last[0] - 1);
    else entries.push([sequence, 0]);
  }
  return entries.flatMap((entry) => u16(...entry));
}

/** RFC 8888 section 3.1. @param {StreamArrivals} stream */
function arrivalBlock({ ssrc, first, ages }) {
  const metrics = ages.map((age) => (age === null ? 0 : 0x8000 | Math.min(Math.round(age * 1024), 0x1ffe)));
  return [...u32(ssrc), ...u16(first, ages.length, ...metrics, ...(ages.length % 2 ? [0] : []))];
}

/** As much of it as fits in `room` bytes. Newer runs are left unsettled, for a later report. @param {LossReport} report @param {number} room */
function lossFields({ number, since, settled, unseen, overdue, missing }, room) {
  const kept = Math.max(Math.floor((room - 20) / 8), 0);
  const firstLeftOut = missing[kept]?.[0] ?? settled;
  return u32(number, since, Math.min(settled, firstLeftOut), unseen, overdue, ...missing.slice(0, kept).flat());
}

/** @param {Feedback} feedback */
export function serialiseFeedback({ ssrc, reception, nacks, arrivals, playhead, holdings, lossReport, challenge }) {
  const app = (/** @type {number} */ subtype, /** @type {number[]} */ body) => part(APP, subtype, [...u32(ssrc, APP_NAME), ...body]);
  const loss = (reception.fractionLost << 24) | (reception.lost & 0xffffff);
  const name = new TextEncoder().encode(ssrc.toString(16).padStart(8, "0"));
  const head = [
    part(RECEIVER_REPORT, 1, u32(ssrc, reception.ssrc, loss, reception.highest, reception.jitter, reception.lastReport, reception.delay)),
    part(DESCRIPTION, 1, [...u32(ssrc), CNAME, name.length, ...name, 0, 0]),
    ...nacks.map(([stream, lost]) => (lost.length ? part(FEEDBACK, GENERIC_NACK, [...u32(ssrc, stream), ...nackEntries(lost)]) : [])),
    part(FEEDBACK, CONGESTION_FEEDBACK, [...u32(ssrc), ...arrivals.streams.flatMap(arrivalBlock), ...u32(arrivals.timestamp)]),
    playhead ? app(PLAYHEAD, [playhead.number, playhead.jumps, +playhead.isPlaying, 0, ...u32(playhead.tick, playhead.offset)]) : [],
    holdings ? app(HOLDINGS, serialiseHoldings(holdings)) : [],
  ].flat();
  const echo = challenge ? app(CHALLENGE, [...challenge]) : [];
  const losses = app(LOSS_REPORT, lossFields(lossReport, FEEDBACK_BYTES - head.length - echo.length - app(0, []).length));
  return Uint8Array.from([...head, ...losses, ...echo]);
}
