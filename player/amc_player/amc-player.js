// <amc-player src="https://host/titles/film">. docs/browser.md describes its attributes, properties and events.
//
// The element holds what the visitor wants: playing or not, where, how loud. A loader and its engine
// carry that out. They can be dropped at any time, and made again at the same place.

/** @import {Listener, Steps, Wishes} from "./engine.js" */
/** @import {TitleInfo} from "./wire/messages.js" */
import { numberOf, preloadOf, SESSION_ATTRIBUTES } from "./attributes.js";
import { Loader } from "./loader.js";
import { mirrorTracks, PlayPromises, timeRangesOf } from "./media-element.js";
import { Controls } from "./ui/controls.js";

const LEAST_RATE = 1 / 16;
const MOST_RATE = 16;
const BEFORE_END = 0.001; // A seek to the end goes so many seconds short of it, to the last picture.

export class AmcPlayer extends HTMLElement {
  static observedAttributes = ["src", "token", "muted", "poster", "preload", ...SESSION_ATTRIBUTES];

  /** Why it cannot play. @type {Error | null} */
  error = null;
  #controls = new Controls(this, this.attachShadow({ mode: "open" }));
  /** @type {Wishes} */
  #wishes = { isPaused: true, volume: 1, isMuted: false, playbackRate: 1, rendition: null, preload: "metadata" };
  #promises = new PlayPromises();
  /** @type {TitleInfo | null} */
  #title = null;
  /** @type {Loader | null} */
  #loader = null;
  #position = 0; // It counts while there is no loader.
  #isEnded = false;
  #isSeeking = false;
  #isPlaying = false; // The picture moves.
  #isRenditionChosen = false; // The property then overrides the attribute.
  #mayAutoplay = true;
  #isLoadPlanned = false;
  #onPageHide = () => {
    this.pause();
    this.#unload();
  };

  constructor() {
    super();
    mirrorTracks(this, this.#controls.video);
  }

  connectedCallback() {
    addEventListener("pagehide", this.#onPageHide);
    if (!this.hasAttribute("tabindex")) this.tabIndex = 0;
    this.#planLoad();
  }

  disconnectedCallback() {
    // An element that is only moved is back by then.
    queueMicrotask(() => {
      if (this.isConnected) return;
      removeEventListener("pagehide", this.#onPageHide);
      this.#mayAutoplay = true;
      this.#onPageHide();
      this.#controls.showStatistics(false);
      this.#render();
    });
  }

  /** @param {string} name @param {string | null} old @param {string | null} value */
  attributeChangedCallback(name, old, value) {
    if (name === "src") this.#changeTitle(old !== null);
    else if (name === "token") this.#renewToken(value);
    else if (name === "muted") this.muted = value !== null;
    else if (name === "poster") this.#loader?.showPoster();
    else if (name === "preload") this.#wish({ preload: preloadOf(value) });
    else if (value !== old) this.#reload();
  }

  get src() {
    return this.getAttribute("src") ?? "";
  }

  set src(src) {
    this.setAttribute("src", src);
  }

  get poster() {
    return this.getAttribute("poster") ?? "";
  }

  set poster(address) {
    this.setAttribute("poster", address);
  }

  get preload() {
    return this.#wishes.preload;
  }

  set preload(keyword) {
    this.setAttribute("preload", keyword);
  }

  get paused() {
    return this.#wishes.isPaused;
  }

  get ended() {
    return this.#isEnded;
  }

  get seeking() {
    return this.#isSeeking;
  }

  get duration() {
    return this.#title?.duration ?? NaN;
  }

  get buffered() {
    return timeRangesOf(this.#loader?.engine.buffered ?? []);
  }

  get textTracks() {
    return this.#controls.video.textTracks;
  }

  get currentTime() {
    return this.#isEnded && this.#title ? this.#title.duration : (this.#loader?.engine.position ?? this.#position);
  }

  set currentTime(seconds) {
    if (!Number.isFinite(seconds)) throw new TypeError("currentTime must be a finite number");
    this.#seek(seconds);
    this.#planLoad();
    this.#wish({}, "seeking");
  }

  get playbackRate() {
    return this.#wishes.playbackRate;
  }

  set playbackRate(playbackRate) {
    const isAllowed = playbackRate === 0 || (playbackRate >= LEAST_RATE && playbackRate <= MOST_RATE);
    if (!isAllowed) throw new RangeError(`playbackRate must be 0, or from ${LEAST_RATE} to ${MOST_RATE}`);
    this.#wish({ playbackRate: Number(playbackRate) }, "ratechange");
  }

  get volume() {
    return this.#wishes.volume;
  }

  set volume(volume) {
    if (!(volume >= 0 && volume <= 1)) throw new RangeError("volume must be from 0 to 1");
    this.#wish({ volume }, "volumechange");
  }

  get muted() {
    return this.#wishes.isMuted;
  }

  set muted(isMuted) {
    this.#wish({ isMuted }, "volumechange");
  }

  /** 0 is the best; null follows the link. */
  get rendition() {
    return this.#wishes.rendition;
  }

  set rendition(rendition) {
    const count = this.#title?.renditions.length || Infinity;
    if (rendition !== null && !(Number.isInteger(rendition) && rendition >= 0 && rendition < count))
      throw new RangeError("there is no such rendition");
    this.#isRenditionChosen = true;
    this.#wish({ rendition });
  }

  get sessionId() {
    return this.#loader?.engine.session?.id ?? null;
  }

  /** The way in which it plays, or would. */
  get transport() {
    return this.#loader?.fallback || this.getAttribute("transport") === "webrtc" ? "webrtc" : "webtransport";
  }

  /** The promise is kept when the picture moves. */
  play() {
    if (this.#isPlaying) return Promise.resolve();
    const promise = this.#promises.add();
    if (!this.paused) return promise;
    if (this.#isEnded) this.#seek(0);
    this.#planLoad();
    this.#wish({ isPaused: false }, "play");
    return promise;
  }

  pause() {
    if (this.paused) return;
    this.#stop(new DOMException("play() was interrupted by pause()", "AbortError"));
    this.#wish({}, "pause");
  }

  /** The panel's rows, and the server's figures for the session. */
  async statistics() {
    const engine = this.#loader?.engine;
    const session = (await engine?.session?.stats().catch(() => null)) ?? null;
    return { player: engine?.figures() ?? [], session };
  }

  /** @param {Partial<Wishes>} changes @param {string} [event] */
  #wish(changes, event) {
    Object.assign(this.#wishes, changes);
    this.#loader?.update();
    if (event) this.#announce(event);
    else this.#render();
  }

  /** @param {number} seconds */
  #seek(seconds) {
    this.#position = Math.max(Math.min(seconds, (this.#title?.duration ?? Infinity) - BEFORE_END), 0);
    this.#isEnded = false;
    this.#isSeeking = true;
    this.#isPlaying = false;
    this.#loader?.engine.seek(this.#position);
  }

  /** @param {Error} reason Why the promises of play() are not kept. */
  #stop(reason) {
    this.#wishes.isPaused = true;
    this.#isPlaying = false;
    this.#promises.reject(reason);
  }

  /** @param {boolean} hadOne */
  #changeTitle(hadOne) {
    this.#unload();
    if (hadOne) {
      this.#stop(new DOMException("play() was interrupted by a new src", "AbortError"));
      this.#position = 0;
      this.#isSeeking = false;
      this.#isRenditionChosen = false;
    }
    this.#title = null;
    this.error = null;
    this.#isEnded = false;
    this.#mayAutoplay = true;
    this.#controls.showPoster(null);
    this.#planLoad();
  }

  /** A session that is open needs no token, so only a load that may have been refused starts again. @param {string | null} token */
  #renewToken(token) {
    if (this.#loader && this.#title) {
      this.#loader.api.token = token;
      this.#loader.update();
      return;
    }
    this.#mayAutoplay ||= this.error !== null;
    this.#reload();
  }

  #reload() {
    this.#unload();
    this.#planLoad();
  }

  /** It loads once, for all the attributes that are set together. */
  #planLoad() {
    if (this.#loader || this.#isLoadPlanned) return;
    this.error = null;
    this.#isLoadPlanned = true;
    queueMicrotask(() => {
      if (this.isConnected && this.src) this.#load();
      this.#isLoadPlanned = false;
    });
  }

  #load() {
    if (this.#mayAutoplay && this.hasAttribute("autoplay")) this.play();
    this.#mayAutoplay = false;
    this.#isLoadPlanned = false;
    try {
      if (!this.#isRenditionChosen) this.#wishes.rendition = numberOf(this, "rendition") ?? null;
      this.#loader = new Loader(this, this.#controls, { wishes: this.#wishes, position: this.#position, listener: this.#listener });
    } catch (error) {
      return this.#fail(/** @type {Error} */ (error));
    }
    if (this.#isSeeking) this.#loader.engine.seek(this.#position);
    this.#loader.update();
    this.#render();
  }

  #unload() {
    this.#position = this.currentTime;
    this.#isPlaying = false;
    this.#loader?.close();
    this.#loader = null;
  }

  /** @type {Listener} */
  #listener = {
    onTitle: (title) => {
      const isFirst = !this.#title;
      this.#title = title;
      if (isFirst) this.#announce("loadedmetadata");
    },
    onSession: () => this.#announce("session"),
    onPlaying: () => {
      this.#isPlaying = true;
      this.#controls.hidePoster();
      this.#promises.resolve();
      this.#announce("playing");
    },
    onWaiting: () => {
      this.#isPlaying = false;
      this.#announce("waiting");
    },
    onSeeked: () => {
      this.#isSeeking = false;
      this.#announce("seeked");
    },
    onTime: () => {
      this.#controls.hidePoster();
      this.#announce("timeupdate");
    },
    onProgress: () => this.#announce("progress"),
    onSteered: (steps) => this.#steer(steps),
    onSoundBlocked: () => {
      this.muted = true;
    },
    onEnd: () => {
      this.#promises.resolve();
      this.#isPlaying = false;
      this.#isEnded = true;
      this.#wish({ isPaused: true }, "ended");
    },
    onError: (error) => this.#fail(error),
  };

  /** @param {Steps} steps */
  #steer({ currentTime, rendition, isPaused }) {
    if (currentTime !== undefined) this.currentTime = currentTime;
    if (rendition !== undefined) this.#wish({ rendition });
    if (isPaused === true) this.pause();
    if (isPaused === false) this.play();
  }

  /** @param {Error} error */
  #fail(error) {
    this.#unload();
    this.#stop(error);
    this.#isSeeking = false;
    this.error = error;
    this.#announce("error");
  }

  /** @param {string} event */
  #announce(event) {
    this.#render();
    this.dispatchEvent(new Event(event));
  }

  #render() {
    const { engine, fallback } = this.#loader ?? {};
    const trouble = engine?.trouble && `Trying again: ${engine.trouble}.`;
    this.#controls.render({
      title: this.#title,
      isWaiting: this.#isSeeking || !(this.paused || this.#isPlaying),
      surface: engine?.surface ?? "video",
      canChooseRendition: this.transport !== "webrtc",
      notice: trouble || (fallback ? `Playing over WebRTC, without healing: ${fallback}.` : null),
    });
  }
}

if (!customElements.get("amc-player")) customElements.define("amc-player", AmcPlayer);
