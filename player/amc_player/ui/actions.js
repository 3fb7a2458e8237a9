// What buttons, keys and media keys all ask of the player.

/** @import {AmcPlayer} from "../amc-player.js" */

export const SEEK_STEP = 5; // seconds

/** A failure needs no handling here, since the player shows its cause. @param {AmcPlayer} player */
export function play(player) {
  player.play().catch(() => {});
}

/** @param {AmcPlayer} player */
export function togglePlay(player) {
  if (player.paused) play(player);
  else player.pause();
}

/** @param {AmcPlayer} player @param {number} seconds */
export function seekTo(player, seconds) {
  player.currentTime = Math.max(seconds, 0);
}

/** @param {AmcPlayer} player @param {number} seconds */
export function seekBy(player, seconds) {
  seekTo(player, player.currentTime + seconds);
}
