// The engine for a title that is watched on demand: nothing is skipped, and a dry buffer waits.
//
//     sessions.js ──▶ groups/receiver.js ──▶ groups/store.js ──▶ media/feeder.js ──▶ <video>
//     replaced when lost                     the buffer          media/playout.js holds its clock

/** @import {Engine, EngineSetting} from "./engine.js" */
/** @import {Description} from "./wire/messages.js" */
import { Alarm } from "./alarm.js";
import { ServerError } from "./api.js";
import { checkBrowser } from "./connection.js";
import { now } from "./decode/presenter.js";
import { NotOnDemandError } from "./engine.js";
import { GroupStore } from "./groups/store.js";
import { openingStanding } from "./media/opening.js";
import { VideoPlayout } from "./media/playout.js";
import { VideoSource } from "./media/source.js";
import { Sessions } from "./sessions.js";
import { titleOf } from "./wire/messages.js";
import { structureOf } from "./wire/structure.js";

const DRY_LIMIT = 120; // It gives up after so many seconds without a packet and with nothing to play.
const AFTER_END = 5; // The session stays for so many seconds, since a seek may follow.
const BEFORE_PLAY = 60; // A player that nobody starts gives up its session after so many seconds.
const POLL_INTERVAL = 0.25;
const FEED_DELAY = 0.004; // While the video waits, what comes within so many seconds is handed over together.

/** What must be the same in two sessions, for their pictures to share a store. @param {Description} description */
function identityOf({ frames, rateNumerator, rateDenominator, keyPictures, structure, renditions, sound }) {
  return JSON.stringify([frames, rateNumerator, rateDenominator, keyPictures, structure, renditions, Boolean(sound)]);
}

/** @implements {Engine} */
export class OnDemandEngine {
  /** @type {"video"} */
  surface = "video";
  #setting;
  #video;
  #sessions;
  #alarm = new Alarm(() => this.#poll());
  #closing = new AbortController();
  /** @type {VideoSource | null} */
  #source = null;
  /** It is made from the first description. @type {{identity: string, playout: Promise<VideoPlayout>} | null} */
  #title = null;
  /** @type {VideoPlayout | null} */
  #playout = null;
  #start;
  #isSeeking = false;
  #isRunning = false; // The listener was last told that it plays.
  #wantedSince = Infinity; // It has wanted a picture that it lacks since then.
  #releaseAt = Infinity; // The session is ended then.
  #progress = { text: "", checkAt: 0 };

  /** @param {EngineSetting} setting */
  constructor(setting) {
    this.#setting = setting;
    this.#video = setting.video;
    this.#start = setting.position;
    this.#sessions = new Sessions(setting.api, {
      options: setting.options,
      standingFor: (description) => this.#standingFor(description),
      playoutFor: (description) => this.#playoutFor(description),
      onSession: () => setting.listener.onSession(),
      onDatagram: () => this.#onDatagram(),
      onFailure: () => this.#alarm.ring(),
    });
  }

  get session() {
    return this.#sessions.session;
  }

  get position() {
    return this.#playout?.seconds ?? this.#start;
  }

  get buffered() {
    return this.#playout?.buffered ?? [];
  }

  get trouble() {
    if (this.#wantedSince === Infinity || this.#sessions.isAlive) return null;
    return this.#sessions.failure?.message ?? (this.#sessions.hasConnected ? "the stream has stopped" : null);
  }

  update() {
    const { isPaused, preload, volume, isMuted } = this.#setting.wishes;
    if (!this.#source && isPaused && !this.#isSeeking && preload === "none") return;
    if (!this.#source && !this.#load()) return;
    if (!isPaused) this.#releaseAt = Infinity;
    if (!isPaused && this.#video.paused) this.#sessions.forgive();
    this.#playout?.update();
    Object.assign(this.#video, { volume, muted: isMuted });
    this.#isRunning &&= !isPaused;
    if (isPaused) this.#video.pause();
    else if (this.#video.paused) this.#video.play().catch((error) => this.#onPlayRefused(error));
    // The element announces the wish before it hears what came of it.
    queueMicrotask(() => this.#alarm.ring());
  }

  /** @param {number} position */
  seek(position) {
    this.#start = position;
    this.#isSeeking = true;
    this.#isRunning = false;
    this.#releaseAt = Infinity;
    this.#playout?.seek(position);
  }

  /** @returns {[string, string][]} */
  figures() {
    const { videoWidth, videoHeight } = this.#video;
    const { totalVideoFrames, droppedVideoFrames } = this.#video.getVideoPlaybackQuality();
    const [, end = this.position] = this.buffered.find(([start, stop]) => start <= this.position && this.position < stop) ?? [];
    return [
      ["Transport", "WebTransport"],
      ["Picture", `${videoWidth}×${videoHeight}`],
      ["Shown, dropped", `${totalVideoFrames - droppedVideoFrames}, ${droppedVideoFrames}`],
      ["Buffer", `${(end - this.position).toFixed(1)} s, ${((this.#playout?.store.size ?? 0) / 1e6).toFixed(1)} MB`],
      ["Stalls", `${this.#playout?.stalls ?? 0}`],
    ];
  }

  close() {
    this.#closing.abort();
    this.#alarm.cancel();
    this.#sessions.release();
    this.#playout = null;
    this.#source?.close();
  }

  /** The request leaves first, and the video is set up while it travels. Returns whether that worked. */
  #load() {
    try {
      checkBrowser();
      this.#sessions.ensure();
      this.#source = new VideoSource(this.#video);
    } catch (error) {
      this.#setting.listener.onError(/** @type {Error} */ (error));
      return false;
    }
    if (!this.#isSeeking) this.#releaseAt = now() + BEFORE_PLAY;
    this.#video.playbackRate = 0;
    this.#listen();
    return true;
  }

  #listen() {
    const { listener, wishes } = this.#setting;
    const video = this.#video;
    const on = (/** @type {string} */ event, /** @type {() => void} */ handler) =>
      video.addEventListener(event, handler, { signal: this.#closing.signal });
    for (const event of ["loadeddata", "canplay", "playing", "waiting", "seeking", "seeked", "ended"]) on(event, () => this.#alarm.ring());
    on("timeupdate", () => this.#isRunning && listener.onTime());
    on("error", () => listener.onError(new NotOnDemandError(`the video failed: ${video.error?.message}`)));
    // Media keys, picture in picture and an iPhone's full screen work the video itself.
    on("play", () => !video.paused && wishes.isPaused && listener.onSteered({ isPaused: false }));
    on("pause", () => video.paused && !video.ended && !wishes.isPaused && listener.onSteered({ isPaused: true }));
  }

  /** @param {Error} error */
  #onPlayRefused({ name }) {
    if (name !== "NotAllowedError" || this.#closing.signal.aborted) return;
    if (this.#video.muted) this.#setting.listener.onSteered({ isPaused: true });
    else this.#setting.listener.onSoundBlocked();
  }

  /** @param {Description} description */
  #standingFor(description) {
    if (description.unusualFeature) throw new Error(`browsers cannot decode ${description.unusualFeature}`);
    if (!description.keepsGroups) throw new NotOnDemandError("the title is sent only in real time");
    if (this.#title && this.#title.identity !== identityOf(description)) throw new Error("the title has changed on the server");
    const { options, wishes } = this.#setting;
    return this.#playout ?? openingStanding(description, options().viewer, wishes, this.#start);
  }

  /** @param {Description} description */
  #playoutFor(description) {
    this.#title ??= { identity: identityOf(description), playout: this.#makePlayout(description) };
    return this.#title.playout;
  }

  /** @param {Description} description */
  async #makePlayout(description) {
    const { video, wishes, options, listener } = this.#setting;
    const source = /** @type {VideoSource} */ (this.#source);
    const [structure] = await Promise.all([structureOf(description), source.opened]);
    this.#closing.signal.throwIfAborted();
    const setting = { video, source, wishes, listener, viewer: options().viewer, onChange: () => this.#alarm.ring() };
    const playout = new VideoPlayout(new GroupStore(description, structure), description, setting, this.#start);
    this.#playout = playout;
    playout.update();
    this.#alarm.ringBy(now());
    listener.onTitle(titleOf(description));
    return playout;
  }

  #onDatagram() {
    if (this.#wantedSince < Infinity) this.#alarm.ringBy(now() + FEED_DELAY);
    this.#alarm.ringIfDue();
  }

  #poll() {
    if (this.#playout?.wasMovedByBrowser) this.#setting.listener.onSteered({ currentTime: this.position });
    if (this.#closing.signal.aborted) return;
    const deadline = this.#playout?.poll(now()) ?? now() + POLL_INTERVAL;
    this.#alarm.ringBy(deadline);
    this.#sessions.report();
    this.#keepSupplied();
    // A listener may change anything, so each of these checks again that the engine is in use.
    for (const tell of [this.#tellFailure, this.#tellSeeked, this.#tellRunning, this.#tellEnd, this.#tellProgress]) {
      if (!this.#closing.signal.aborted) tell.call(this);
    }
  }

  #keepSupplied() {
    const isWanted = !this.#setting.wishes.isPaused || this.#isSeeking;
    const isLacking = this.#source?.isAttached && (this.#isSeeking || !this.#playout?.isPlaying);
    this.#wantedSince = isWanted && isLacking ? Math.min(this.#wantedSince, now()) : Infinity;
    if (isWanted) this.#sessions.ensure();
    else if (now() > this.#releaseAt) this.#sessions.release();
  }

  /** What is in the store is played first. */
  #tellFailure() {
    const { failure, isRefused, heardAt } = this.#sessions;
    const dryFor = now() - Math.max(heardAt, this.#wantedSince);
    const isDry = this.#wantedSince < Infinity && !this.#playout?.hasNext;
    const isFinal = isRefused && (isDry || !this.#sessions.hasConnected);
    if (isFinal || (isDry && dryFor > DRY_LIMIT)) this.#setting.listener.onError(failure ?? new ServerError("the stream has stopped"));
  }

  #tellSeeked() {
    if (!this.#isSeeking || !this.#playout || this.#playout.isMoving) return;
    this.#isSeeking = false;
    this.#setting.listener.onSeeked();
    this.#setting.listener.onTime();
  }

  #tellRunning() {
    const { listener, wishes } = this.#setting;
    const { readyState, paused, ended } = this.#video;
    const canRun = Boolean(this.#playout?.isPlaying) && !this.#isSeeking && !paused;
    const isRunning = canRun && !this.#playout?.isMoving && readyState >= HTMLMediaElement.HAVE_FUTURE_DATA;
    if (isRunning === this.#isRunning || (ended && !wishes.isPaused)) return;
    this.#isRunning = isRunning;
    if (isRunning) listener.onPlaying();
    else if (!wishes.isPaused) listener.onWaiting();
  }

  #tellEnd() {
    if (!this.#video.ended || this.#isSeeking || this.#setting.wishes.isPaused) return;
    this.#releaseAt = now() + AFTER_END;
    this.#setting.listener.onEnd();
  }

  #tellProgress() {
    if (now() < this.#progress.checkAt) return;
    const text = JSON.stringify([this.buffered, this.trouble]);
    const isNew = text !== this.#progress.text;
    this.#progress = { text, checkAt: now() + POLL_INTERVAL };
    if (isNew) this.#setting.listener.onProgress();
  }
}
