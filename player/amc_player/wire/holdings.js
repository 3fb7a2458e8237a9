// The two messages of a viewer that keeps groups: what it holds, and how it is steered.
// amc_wire/holdings.py describes each field.

/** @import {Bytes} from "./bytes.js" */
import { u32, viewOf } from "./bytes.js";

/**
 * @typedef {{rendition: number, pictures: number}} HeldRun
 * @typedef {{steeringNumber: number, isPlaying: boolean, isPaused: boolean, isUrgent: boolean, isLooping: boolean,
 *   rendition: number | null, speed: number, position: number, ahead: number, room: number,
 *   videoTaken: number, soundTaken: number, soundHeld: number, runs: HeldRun[]}} Holdings
 * @typedef {{number: number, seeks: number, isPaused: boolean, rendition: number | null, position: number,
 *   isLinkSlow: boolean, isDismissed: boolean, roundTripMs: number}} Steering
 */

export const LACKING = 255; // It stands in a run for pictures that the viewer does not have.
export const MAX_RUNS = 64;
export const AHEAD_BYTES = 64 << 20;
export const SOUND_PRE_ROLL = 4; // Opus needs so many packets to settle (RFC 7845 section 4.6).

const [PLAYING, PAUSED, URGENT, LOOPING] = [1, 2, 4, 8];
const [LINK_SLOW, DISMISSED] = [4, 8];
const ANY_RENDITION = 255;
const NORMAL_SPEED = 16;
const COUNT_BITS = 24;

/** @param {Holdings} holdings */
export function serialiseHoldings(holdings) {
  const { isPlaying, isPaused, isUrgent, isLooping } = holdings;
  const flags = (PLAYING * +isPlaying) | (PAUSED * +isPaused) | (URGENT * +isUrgent) | (LOOPING * +isLooping);
  const speed = Math.min(Math.round(holdings.speed * NORMAL_SPEED), 255);
  return [
    ...[holdings.steeringNumber, flags, holdings.rendition ?? ANY_RENDITION, speed],
    ...u32(holdings.position, holdings.ahead, holdings.room, holdings.videoTaken, holdings.soundTaken, holdings.soundHeld),
    ...holdings.runs.flatMap(({ rendition, pictures }) => u32((rendition << COUNT_BITS) | pictures)),
  ];
}

/** @param {Bytes} data @returns {Steering} */
export function parseSteering(data) {
  const [number, seeks, flags, rendition] = data;
  return {
    number,
    seeks,
    isPaused: Boolean(flags & PAUSED),
    rendition: rendition === ANY_RENDITION ? null : rendition,
    position: viewOf(data).getUint32(4),
    isLinkSlow: Boolean(flags & LINK_SLOW),
    isDismissed: Boolean(flags & DISMISSED),
    roundTripMs: viewOf(data).getUint32(8),
  };
}
