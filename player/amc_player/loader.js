// Loading one title: choosing the engine that plays it, falling back to the next, and fetching its facts and poster.
//
//     on demand  ──▶  in real time, with WebCodecs  ──▶  over WebRTC

/** @import {AmcPlayer} from "./amc-player.js" */
/** @import {Engine, EngineSetting} from "./engine.js" */
/** @import {Controls} from "./ui/controls.js" */
/** @import {TitleInfo} from "./wire/messages.js" */
import { TitleApi } from "./api.js";
import { sessionOptionsOf } from "./attributes.js";
import { NotOnDemandError } from "./engine.js";
import { OnDemandEngine } from "./on-demand.js";
import { UnsupportedError } from "./playback.js";
import { RealTimeEngine } from "./real-time.js";

export class Loader {
  /** Why WebRTC plays, if that is not by choice. @type {string | null} */
  fallback = null;
  /** @type {Engine} */
  engine;
  #player;
  #controls;
  #listener;
  /** @type {EngineSetting} */
  #setting;
  #hasTitle = false;
  #hasAskedForTitle = false;
  #hasPlayed = false;
  #isClosed = false;

  /** Nothing is fetched before `update`. @param {AmcPlayer} player @param {Controls} controls @param {Pick<EngineSetting, "wishes" | "position" | "listener">} setting */
  constructor(player, controls, setting) {
    this.api = new TitleApi(player.src, player.getAttribute("token"));
    this.#player = player;
    this.#controls = controls;
    this.#listener = setting.listener;
    this.#setting = {
      ...setting,
      api: this.api,
      options: (whenLate) => sessionOptionsOf(player, whenLate),
      canvas: controls.canvas,
      video: controls.video,
      listener: { ...setting.listener, onTitle: (title) => this.#onTitle(title), onError: (error) => this.#fallBack(error) },
    };
    const { viewer, isInStep } = sessionOptionsOf(player);
    const isWebRtc = player.getAttribute("transport") === "webrtc";
    const isOnDemand = viewer.whenLate === "wait" && !isInStep && !isWebRtc;
    this.engine = isOnDemand ? new OnDemandEngine(this.#setting) : new RealTimeEngine(this.#setting, isWebRtc);
    if (player.poster) this.showPoster();
  }

  /** Carries out the wishes. */
  update() {
    const { isPaused } = this.#setting.wishes;
    this.#hasPlayed ||= !isPaused;
    this.engine.update();
    // A session's description has the title's facts, so a request for them would only compete with the start.
    const willBeDescribed = !isPaused && this.#player.transport !== "webrtc";
    if (!willBeDescribed && !this.#hasTitle && !this.#hasAskedForTitle && !this.#isClosed) this.#fetchTitle();
  }

  /** The page's own poster is preferred. The server's is fetched only for a player that stands still. */
  async showPoster() {
    if (this.#player.poster) return this.#controls.showPoster(this.#player.poster);
    if (this.#hasPlayed) return;
    try {
      const response = await this.api.fetch(`${this.api.path}/poster`);
      const poster = await createImageBitmap(await response.blob());
      if (!this.#isClosed && !this.#player.poster) this.#controls.showPoster(poster);
    } catch {
      // The title plays without one.
    }
  }

  close() {
    this.#isClosed = true;
    this.engine.close();
  }

  async #fetchTitle() {
    this.#hasAskedForTitle = true;
    try {
      const title = await this.api.get(this.api.path);
      if (!this.#isClosed && !this.#hasTitle) this.#onTitle(title);
    } catch (error) {
      this.#hasAskedForTitle = false;
      if (!this.#isClosed && !this.#hasTitle && this.#setting.wishes.isPaused) this.#listener.onError(/** @type {Error} */ (error));
    }
  }

  /** @param {TitleInfo} title */
  #onTitle(title) {
    if (!this.#hasTitle && !this.#player.poster) this.showPoster();
    this.#hasTitle = true;
    this.#listener.onTitle(title);
  }

  /** @param {Error} error */
  #fallBack(error) {
    const needsWebRtc = error instanceof UnsupportedError;
    if (!needsWebRtc && !(error instanceof NotOnDemandError)) return this.#listener.onError(error);
    const { position } = this.engine;
    this.engine.close();
    if (needsWebRtc) this.fallback = error.message;
    this.engine = new RealTimeEngine({ ...this.#setting, position }, needsWebRtc);
    if (this.#setting.wishes.isPaused) this.#listener.onProgress();
    else this.#listener.onWaiting();
    if (this.#isClosed) return;
    if (this.#player.seeking) this.engine.seek(position);
    this.update();
  }
}
