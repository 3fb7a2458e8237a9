// What a viewer that holds nothing yet tells the server. With it the handshake starts at once, while
// the store and the video are set up, which takes a tenth of a second for a long film.

/** @import {Wishes} from "../engine.js" */
/** @import {Standing} from "../groups/receiver.js" */
/** @import {Viewer} from "../receive/modes.js" */
/** @import {Description} from "../wire/messages.js" */
import { LACKING } from "../wire/holdings.js";

const METADATA_AHEAD = 3; // These seconds are loaded before the first play.
const ROUNDING = 1e-6; // of a picture's interval

/** @param {number} seconds @param {number} rate */
export function pictureShownAt(seconds, rate) {
  return Math.floor(seconds * rate + ROUNDING);
}

/** @param {Viewer} viewer @param {Readonly<Wishes>} wishes @param {boolean} hasPlayed */
export function secondsAhead({ latency, ahead }, { preload }, hasPlayed) {
  return latency + (hasPlayed || preload === "auto" ? ahead : Math.min(ahead, METADATA_AHEAD));
}

/** @param {Description} description @param {Viewer} viewer @param {Readonly<Wishes>} wishes @param {number} seconds @returns {Standing} */
export function openingStanding({ frames, rateNumerator, rateDenominator, loop }, viewer, wishes, seconds) {
  const rate = rateNumerator / rateDenominator;
  return {
    store: { isLooping: loop, soundHeld: () => 0, runs: () => [{ rendition: LACKING, pictures: frames }] },
    changes: 0,
    isPlaying: false,
    isPaused: wishes.isPaused,
    rendition: wishes.rendition,
    speed: wishes.playbackRate,
    position: Math.min(pictureShownAt(seconds, rate), frames - 1),
    ahead: Math.ceil(secondsAhead(viewer, wishes, !wishes.isPaused) * rate),
    inHand: 0,
  };
}
