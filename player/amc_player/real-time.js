// The engine for a stream that is shown as it comes: at a fixed buffer, or over WebRTC. A playback, which
// lasts for one session, does the work, and is replaced when the stream is lost.

/** @import {Engine, EngineSetting} from "./engine.js" */
/** @import {Playback} from "./playback.js" */
import { ServerError } from "./api.js";
import { HealedPlayback } from "./healed.js";
import { WhepPlayback } from "./whep.js";
import { titleOf } from "./wire/messages.js";

const RETRY_MS = [0, 1000, 2000, 4000, 8000, 15_000];
const STALL_MS = 1000; // After so long without a picture, the player shows that it waits.
const UPDATE_MS = 250;

/** @implements {Engine} */
export class RealTimeEngine {
  /** @type {string | null} */
  trouble = null;
  #setting;
  #isWebRtc;
  /** @type {Playback | null} */
  #playback = null;
  #isOpen = false;
  #isPaused = true;
  #isWaiting = false; // It waits for the first picture after a start, a seek or a stall.
  #isSeeking = false;
  #rendition;
  #failures = 0;
  #retryTimer = 0;
  #stallTimer = 0;
  #updatedAt = 0;

  /** @param {EngineSetting} setting @param {boolean} isWebRtc */
  constructor(setting, isWebRtc) {
    this.#setting = setting;
    this.#isWebRtc = isWebRtc;
    this.#rendition = setting.wishes.rendition;
    this.position = setting.position;
  }

  get surface() {
    return this.#isWebRtc ? "video" : "canvas";
  }

  get session() {
    return this.#playback?.session ?? null;
  }

  /** @returns {[number, number][]} */
  get buffered() {
    const seconds = this.#playback?.buffered;
    return seconds ? [[this.position, this.position + seconds]] : [];
  }

  update() {
    const { isPaused, rendition } = this.#setting.wishes;
    if (rendition !== this.#rendition) this.#choose(rendition);
    if (isPaused && !this.#isPaused) this.#pause();
    if (!isPaused && this.#isPaused) this.#play();
    this.#setVolume();
  }

  /** Play goes on from the key picture before. @param {number} position */
  seek(position) {
    this.position = position;
    this.#isSeeking = true;
    this.#isWaiting = true;
    // While paused, it plays as far as the first picture there.
    if (this.#isOpen) this.#command((playback) => Promise.all([playback.seek(position), this.#isPaused && playback.resume()]));
    else this.#open();
  }

  figures() {
    return this.#playback?.figures() ?? [];
  }

  close() {
    clearTimeout(this.#retryTimer);
    clearTimeout(this.#stallTimer);
    this.#playback?.close();
    this.#playback = null;
    this.#isOpen = false;
  }

  #play() {
    this.#isPaused = false;
    this.#isWaiting = true;
    this.#failures = 0;
    if (this.#playback) this.#command((playback) => playback.resume());
    else this.#open();
  }

  #pause() {
    this.#isPaused = true;
    if (this.#isSeeking) return; // It pauses at the first picture.
    this.#isWaiting = false;
    this.trouble = null;
    if (this.#isOpen) this.#command((playback) => playback.pause());
    else this.close();
  }

  /** @param {number | null} rendition */
  #choose(rendition) {
    this.#rendition = rendition;
    if (this.#isWebRtc || !this.#playback) return;
    this.#command(async (playback) => playback.session?.send("rendition", { rendition }));
    // A choice should show now, and not after all that was sent ahead.
    this.#setting.listener.onSteered({ currentTime: this.position });
  }

  #setVolume() {
    const { isPaused, isMuted, volume } = this.#setting.wishes;
    this.#playback?.setVolume(isMuted || isPaused ? 0 : volume);
  }

  async #open() {
    this.close();
    const { api, options, canvas, video, listener } = this.#setting;
    /** @type {Playback | null} */
    let playback = null;
    const isCurrent = () => playback === this.#playback;
    try {
      playback = new (this.#isWebRtc ? WhepPlayback : HealedPlayback)({
        ...options("skip"),
        api,
        canvas,
        video,
        position: this.position,
        onPicture: (position) => isCurrent() && this.#onPicture(position),
        onEnd: () => isCurrent() && this.#onEnd(),
        onError: (error) => isCurrent() && this.#recover(error),
      });
      this.#playback = playback;
      await playback.open();
      if (!isCurrent()) return;
      this.#isOpen = true;
      this.#setVolume();
      if (playback.description) listener.onTitle(titleOf(playback.description));
      listener.onSession();
    } catch (error) {
      if (isCurrent()) this.#recover(/** @type {Error} */ (error));
    }
  }

  /** @param {(playback: Playback) => Promise<unknown>} action */
  #command(action) {
    const playback = this.#isOpen ? this.#playback : null;
    if (playback) action(playback).catch((error) => playback === this.#playback && this.#recover(new ServerError(error.message)));
  }

  /** @param {number} position */
  #onPicture(position) {
    const { listener } = this.#setting;
    const wasWaiting = this.#isWaiting;
    this.position = position;
    this.trouble = null;
    this.#isWaiting = false;
    this.#failures = 0;
    clearTimeout(this.#stallTimer);
    this.#stallTimer = setTimeout(() => this.#onStall(), STALL_MS);
    if (wasWaiting) {
      if (this.#playback?.isSoundBlocked) listener.onSoundBlocked();
      if (this.#isPaused) this.#command((playback) => playback.pause());
      this.#finishSeek();
      if (!this.#isPaused) listener.onPlaying();
    } else if (performance.now() - this.#updatedAt < UPDATE_MS) return;
    this.#updatedAt = performance.now();
    listener.onTime();
  }

  #finishSeek() {
    if (!this.#isSeeking) return;
    this.#isSeeking = false;
    this.#setting.listener.onSeeked();
  }

  #onStall() {
    if (this.#isPaused || this.#isWaiting) return;
    this.#isWaiting = true;
    this.#setting.listener.onWaiting();
  }

  #onEnd() {
    this.close();
    this.#setting.listener.onEnd();
  }

  /** @param {Error} error */
  #recover(error) {
    const { listener } = this.#setting;
    this.close();
    const mayPass = error instanceof ServerError && error.mayPass;
    if (!mayPass || this.#failures >= RETRY_MS.length) return listener.onError(error);
    this.#isWaiting = !this.#isPaused || this.#isSeeking;
    if (!this.#isWaiting) return; // It opens a session when it plays again.
    this.trouble = error.message;
    this.#retryTimer = setTimeout(() => this.#open(), RETRY_MS[this.#failures++]);
    listener.onWaiting();
  }
}
