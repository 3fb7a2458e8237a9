// <amc-player src="https://host/titles/film">. docs/browser.md describes its attributes, properties and events.
//
// The element holds what the visitor wants: playing or not, where, how loud. A playback, which lasts for
// one session, carries that out, and is replaced when the stream is lost or another way must be tried.

/** @import {Playback} from "./playback.js" */
/** @import {TitleInfo} from "./wire/messages.js" */
import { ServerError, TitleApi } from "./api.js";
import { HealedPlayback } from "./healed.js";
import { UnsupportedError } from "./playback.js";
import { viewerOf } from "./receive/modes.js";
import { Controls } from "./ui/controls.js";
import { WhepPlayback } from "./whep.js";

const RETRY_MS = [0, 1000, 2000, 4000, 8000, 15_000];
const STALL_MS = 1000; // without a picture, after which the player shows that it waits
const UPDATE_MS = 250;

export class AmcPlayer extends HTMLElement {
  static observedAttributes = ["src", "token", "muted"];

  /** Why it cannot play. @type {Error | null} */
  error = null;
  #controls = new Controls(this, this.attachShadow({ mode: "open" }));
  /** @type {TitleApi | null} */
  #api = null;
  /** @type {TitleInfo | null} */
  #title = null;
  /** @type {Playback | null} */
  #playback = null;
  #isOpen = false;
  #isPaused = true;
  #isEnded = false;
  #isWaiting = false; // for the first picture after a start, a seek or a stall
  #position = 0;
  #volume = 1;
  #isMuted = false;
  /** @type {number | null} */
  #rendition = null;
  /** Why WebRTC plays, if that is not by choice. @type {string | null} */
  #fallback = null;
  #failures = 0;
  #lastFailure = "";
  #retryTimer = 0;
  #stallTimer = 0;
  #updatedAt = 0;
  #isLoadPlanned = false;
  #onPageHide = () => {
    this.pause();
    this.#close();
  };

  connectedCallback() {
    addEventListener("pagehide", this.#onPageHide);
    if (!this.hasAttribute("tabindex")) this.tabIndex = 0;
    this.#planLoad();
  }

  disconnectedCallback() {
    removeEventListener("pagehide", this.#onPageHide);
    this.#isPaused = true;
    this.#close();
    this.#controls.showStatistics(false);
  }

  /** @param {string} name @param {string | null} _old @param {string | null} value */
  attributeChangedCallback(name, _old, value) {
    if (name === "muted") this.muted = value !== null;
    else this.#planLoad();
  }

  get src() {
    return this.getAttribute("src") ?? "";
  }

  set src(src) {
    this.setAttribute("src", src);
  }

  get paused() {
    return this.#isPaused;
  }

  get ended() {
    return this.#isEnded;
  }

  get duration() {
    return this.#title?.duration ?? NaN;
  }

  get currentTime() {
    return this.#position;
  }

  /** Play goes on from the key picture before. */
  set currentTime(seconds) {
    if (!Number.isFinite(seconds)) throw new TypeError("currentTime must be a finite number");
    this.#position = Math.max(Math.min(seconds, (this.#title?.duration ?? Infinity) - 0.001), 0);
    this.#isEnded = false;
    if (this.#isOpen) {
      this.#isWaiting = true;
      // Paused, it plays as far as the first picture there.
      this.#command((playback) => Promise.all([playback.seek(this.#position), this.#isPaused && playback.resume()]));
    } else if (this.#playback) this.#open();
    this.#announce("seeking");
  }

  get volume() {
    return this.#volume;
  }

  set volume(volume) {
    if (!(volume >= 0 && volume <= 1)) throw new RangeError("volume must be from 0 to 1");
    this.#volume = volume;
    this.#announce("volumechange");
  }

  get muted() {
    return this.#isMuted;
  }

  set muted(isMuted) {
    this.#isMuted = isMuted;
    this.#announce("volumechange");
  }

  /** 0 is the best; null follows the link. */
  get rendition() {
    return this.#rendition;
  }

  set rendition(rendition) {
    const count = this.#playback?.description?.renditions.length || Infinity;
    if (rendition !== null && !(Number.isInteger(rendition) && rendition >= 0 && rendition < count))
      throw new RangeError("there is no such rendition");
    this.#rendition = rendition;
    this.#command(async (playback) => playback.description && playback.session?.send("rendition", { rendition }));
    // A choice should show now, and not after all that was sent ahead.
    if (this.#playback && (rendition !== null || !this.#isOpen)) this.currentTime = this.#position;
    this.#render();
  }

  get sessionId() {
    return this.#playback?.session?.id ?? null;
  }

  /** The way in which it plays, or would. */
  get transport() {
    return this.#fallback || this.getAttribute("transport") === "webrtc" ? "webrtc" : "webtransport";
  }

  play() {
    if (!this.#isPaused) return;
    if (this.#isEnded) this.#position = 0;
    [this.#isPaused, this.#isEnded, this.#isWaiting, this.error, this.#failures] = [false, false, true, null, 0];
    if (!this.#title && !this.#isLoadPlanned) this.#describe();
    if (this.#playback) this.#command((playback) => playback.resume());
    else if (!this.#isLoadPlanned) this.#open();
    this.#announce("play");
  }

  pause() {
    if (this.#isPaused) return;
    [this.#isPaused, this.#isWaiting] = [true, false];
    if (this.#isOpen) this.#command((playback) => playback.pause());
    else this.#close();
    this.#announce("pause");
  }

  /** The panel's rows, and the server's figures for the session. */
  async statistics() {
    const playback = this.#playback;
    const session = (await playback?.session?.stats().catch(() => null)) ?? null;
    return { player: playback?.figures() ?? [], session };
  }

  /** Once, for all the attributes that are set together. */
  #planLoad() {
    if (this.#isLoadPlanned) return;
    this.#isLoadPlanned = true;
    this.#isPaused = true;
    this.#close();
    [this.#api, this.#title, this.#fallback, this.error, this.#position, this.#isEnded] = [null, null, null, null, 0, false];
    queueMicrotask(() => {
      this.#isLoadPlanned = false;
      if (!this.isConnected || !this.src) return;
      this.#rendition = this.#number("rendition") ?? null;
      this.#controls.showPoster(null);
      const wantsToPlay = !this.#isPaused || this.hasAttribute("autoplay");
      this.#isPaused = true;
      if (wantsToPlay) this.play();
      else this.#describe();
    });
  }

  /** @param {string} name */
  #number(name) {
    return this.hasAttribute(name) ? Number.parseFloat(this.getAttribute(name) ?? "") : undefined;
  }

  async #describe() {
    let api = this.#api;
    try {
      api = this.#api ??= new TitleApi(this.src, this.getAttribute("token"));
      const title = await api.get(api.path);
      if (api !== this.#api) return;
      this.#title = title;
      this.#announce("loadedmetadata");
      const poster = await createImageBitmap(await (await api.fetch(`${api.path}/poster`)).blob());
      if (api === this.#api) this.#controls.showPoster(poster);
    } catch (error) {
      if (api === this.#api && !this.#title && (this.#isPaused || !api)) this.#fail(/** @type {Error} */ (error));
    }
  }

  async #open() {
    this.#close();
    if (!this.#api) return;
    /** @type {Playback | null} */
    let playback = null;
    /** @template {unknown[]} T @param {(...given: T) => void} handler */
    const whileCurrent =
      (handler) =>
      (/** @type {T} */ ...given) =>
        void (playback === this.#playback && handler(...given));
    const onError = whileCurrent((/** @type {Error} */ error) => this.#recover(error));
    try {
      const repair = this.getAttribute("repair") ?? undefined;
      playback = this.#playback = new (this.transport === "webrtc" ? WhepPlayback : HealedPlayback)({
        api: this.#api,
        viewer: viewerOf({ repair, latency: this.#number("latency"), ahead: this.#number("ahead"), rendition: this.#rendition }),
        position: this.#position,
        loop: this.hasAttribute("loop"),
        isProxied: this.hasAttribute("proxy"),
        isInStep: this.hasAttribute("in-step"),
        canvas: this.#controls.canvas,
        video: this.#controls.video,
        onPicture: whileCurrent((/** @type {number} */ position) => this.#onPicture(position)),
        onEnd: whileCurrent(() => this.#onEnd()),
        onError,
      });
      await playback.open();
      if (playback !== this.#playback) return;
      this.#isOpen = true;
      if (!this.#title) this.#describe();
      this.#announce("session");
    } catch (error) {
      onError(/** @type {Error} */ (error));
    }
  }

  #close() {
    clearTimeout(this.#retryTimer);
    clearTimeout(this.#stallTimer);
    this.#playback?.close();
    [this.#playback, this.#isOpen] = [null, false];
  }

  /** @param {(playback: Playback) => Promise<unknown>} action */
  #command(action) {
    const playback = this.#isOpen ? this.#playback : null;
    if (playback) action(playback).catch((error) => playback === this.#playback && this.#recover(new ServerError(error.message)));
  }

  /** @param {number} position */
  #onPicture(position) {
    const wasWaiting = this.#isWaiting;
    [this.#position, this.#isWaiting, this.#failures] = [position, false, 0];
    this.#controls.hidePoster();
    clearTimeout(this.#stallTimer);
    this.#stallTimer = setTimeout(() => this.#onStall(), STALL_MS);
    if (wasWaiting && this.#playback?.isSoundBlocked) this.muted = true;
    if (wasWaiting && this.#isPaused) this.#command((playback) => playback.pause());
    else if (wasWaiting) this.#announce("playing");
    if (!wasWaiting && performance.now() - this.#updatedAt < UPDATE_MS) return;
    this.#updatedAt = performance.now();
    this.#announce("timeupdate");
  }

  #onStall() {
    if (this.#isPaused || this.#isWaiting) return;
    this.#isWaiting = true;
    this.#announce("waiting");
  }

  #onEnd() {
    this.#close();
    [this.#position, this.#isPaused, this.#isEnded, this.#isWaiting] = [this.#title?.duration ?? this.#position, true, true, false];
    this.#announce("ended");
  }

  /** @param {Error} error */
  #recover(error) {
    this.#close();
    const mayPass = error instanceof ServerError && error.mayPass;
    if (error instanceof UnsupportedError) this.#fallback = error.message;
    else if (!mayPass || this.#failures >= RETRY_MS.length) return this.#fail(error);
    this.#lastFailure = error.message;
    this.#isWaiting = !this.#isPaused; // paused, it opens a session when it plays again
    if (this.#isWaiting) this.#retryTimer = setTimeout(() => this.#open(), mayPass ? RETRY_MS[this.#failures++] : 0);
    this.#announce("waiting");
  }

  /** @param {Error} error */
  #fail(error) {
    this.#close();
    [this.error, this.#isPaused, this.#isWaiting] = [error, true, false];
    this.#announce("error");
  }

  /** @param {string} event */
  #announce(event) {
    this.#render();
    this.dispatchEvent(new Event(event));
  }

  #render() {
    this.#playback?.setVolume(this.#isMuted || this.#isPaused ? 0 : this.#volume);
    const fallback = this.#fallback && `Playing over WebRTC, without healing: ${this.#fallback}.`;
    this.#controls.render({
      title: this.#title,
      isWaiting: this.#isWaiting,
      buffered: this.#playback?.buffered ?? 0,
      renditions: this.#playback?.description?.renditions ?? [],
      notice: this.#failures && this.#isWaiting ? `Trying again: ${this.#lastFailure}.` : fallback,
    });
  }
}

if (!customElements.get("amc-player")) customElements.define("amc-player", AmcPlayer);
