// Media keys, and the system's own display of what plays (Media Session).
//
// A page has one media session. It belongs to the player that last began to play, unless the page itself has described it.

/** @import {AmcPlayer} from "../amc-player.js" */
/** @import {State} from "./state.js" */
import { play, SEEK_STEP, seekBy, seekTo } from "./actions.js";

/** @param {AmcPlayer} player @returns {Map<MediaSessionAction, MediaSessionActionHandler>} */
function handlersFor(player) {
  /** @type {[MediaSessionAction, MediaSessionActionHandler][]} */
  const handlers = [
    ["play", () => play(player)],
    ["pause", () => player.pause()],
    ["stop", () => player.pause()],
    ["seekbackward", ({ seekOffset }) => seekBy(player, -(seekOffset ?? SEEK_STEP))],
    ["seekforward", ({ seekOffset }) => seekBy(player, seekOffset ?? SEEK_STEP)],
    ["seekto", ({ seekTime }) => seekTo(player, seekTime ?? player.currentTime)],
  ];
  return new Map(handlers);
}

export class MediaSessionBridge {
  /** @type {MediaSessionBridge | null} */
  static #owner = null;
  #player;
  #handlers;
  #wasPlaying = false;
  /** @type {MediaMetadata | null} */
  #metadata = null;

  /** @param {AmcPlayer} player */
  constructor(player) {
    this.#player = player;
    this.#handlers = handlersFor(player);
  }

  /** @param {State} state */
  render({ title }) {
    if (!("mediaSession" in navigator)) return;
    const isPresent = title !== null && this.#player.isConnected;
    const isPlaying = isPresent && !this.#player.paused;
    if (isPlaying && !this.#wasPlaying) this.#claim(title.name);
    this.#wasPlaying = isPlaying;
    if (!this.#isOwner) return;
    if (isPresent) this.#report(title.duration);
    else this.#release();
  }

  get #isOwner() {
    return MediaSessionBridge.#owner === this && navigator.mediaSession.metadata === this.#metadata;
  }

  /** @param {string} name */
  #claim(name) {
    const session = navigator.mediaSession;
    const previous = MediaSessionBridge.#owner ?? this;
    const isDescribedByPage = session.metadata && !previous.#isOwner;
    if (isDescribedByPage) return;
    MediaSessionBridge.#owner = this;
    this.#metadata = new MediaMetadata({ title: name });
    session.metadata = this.#metadata;
    for (const [action, handler] of this.#handlers) session.setActionHandler(action, handler);
  }

  /** @param {number} duration */
  #report(duration) {
    const { paused, currentTime, playbackRate } = this.#player;
    const position = Math.min(currentTime, duration);
    navigator.mediaSession.playbackState = paused ? "paused" : "playing";
    navigator.mediaSession.setPositionState({ duration, position, playbackRate: playbackRate || 1 });
  }

  #release() {
    const session = navigator.mediaSession;
    MediaSessionBridge.#owner = null;
    session.metadata = null;
    session.playbackState = "none";
    session.setPositionState();
    for (const action of this.#handlers.keys()) session.setActionHandler(action, null);
  }
}
