// What the visitor does: press play and then watch, or seek. Both players are steered as a <video> is.

/** @import {Film} from "./probe.js" */
import { Probe } from "./probe.js";

/** @typedef {{media: HTMLVideoElement, root: ParentNode, setSource: () => void}} Player */
/** @typedef {(cause: string) => void} OnFailure */

const AFTER_END = 0.3; // seconds in which the last picture may still reach the screen
const BEFORE_SEEK = 0.5; // seconds of play
const SEEK_AHEAD = 5; // seconds, as the Right arrow goes
const BUFFER_PATIENCE = 10; // seconds to wait for that place to be buffered
// A share of the interval. From a picture's middle on, a playing <video> may show the next one at once.
const INTO_PICTURE = 0.1;

/** @param {string} src @param {string} type */
function loadScript(src, type) {
  return new Promise((onload, reject) => {
    const onerror = () => reject(new Error(`${src} did not load`));
    // Both scripts come by CORS, so both leave a connection that the player's own requests can use.
    document.head.append(Object.assign(document.createElement("script"), { src, type, crossOrigin: "anonymous", onload, onerror }));
  });
}

/** @type {Record<string, (server: string, onFailure: OnFailure) => Promise<Player>>} */
const PLAYERS = {
  async amc(server) {
    await loadScript(`${server}/player/amc-player.js`, "module");
    const media = /** @type {HTMLVideoElement} */ (document.createElement("amc-player"));
    const setSource = () => {
      media.src = `${server}/titles/film`;
    };
    return { media, root: /** @type {ShadowRoot} */ (media.shadowRoot), setSource };
  },

  async "hls.js"(server, onFailure) {
    await loadScript(`${server}/hls.min.js`, "text/javascript");
    const Hls = Reflect.get(window, "Hls");
    const media = document.createElement("video");
    const hls = new Hls();
    hls.on(Hls.Events.ERROR, (/** @type {string} */ _event, /** @type {{fatal: boolean, details: string}} */ error) => {
      if (error.fatal) onFailure(error.details);
    });
    const setSource = () => {
      hls.loadSource(`${server}/master.m3u8`);
      hls.attachMedia(media);
    };
    return { media, root: document.body, setSource };
  },
};

export class Visit {
  #film;
  /** @type {Player | null} */
  #player = null;
  /** @type {Probe | null} */
  #probe = null;
  /** @type {string | null} */
  #failure = null;
  #limit = 0;
  #wake = () => {};

  /** @param {Film} film */
  constructor(film) {
    this.#film = film;
  }

  /** @param {string} name @param {string} server */
  async load(name, server) {
    this.#player = await PLAYERS[name](server, (cause) => {
      this.#failure ??= cause;
    });
    const { media } = this.#player;
    media.addEventListener("error", () => {
      this.#failure ??= media.error?.message || "the player reported an error";
    });
    media.style.width = "100%";
    document.body.append(media);
  }

  /** Plays until this picture is on the screen, or the player says that it has ended. @param {number} lastPicture @param {number} limit */
  async watch(lastPicture, limit) {
    const { media, probe } = this.#start(limit);
    const isThere = () => this.#shown >= lastPicture;
    await this.#until(() => isThere() || media.ended);
    const endedAt = probe.now;
    await this.#until(() => isThere() || probe.now > endedAt + AFTER_END);
    probe.stop();
    if (media.muted) throw new Error("it played without sound");
    media.pause();
    return { sightings: probe.sightings, longest_blind: probe.longestBlind };
  }

  samples() {
    return this.#probe?.samples();
  }

  /** Seeks to a far picture before that is buffered, and then a little on, once that is. @param {number} farPicture @param {number} limit */
  async seek(farPicture, limit) {
    const { probe } = this.#start(limit);
    const { frames, rate } = this.#film;
    await this.#playOn(probe);
    const outside = this.#isBuffered(farPicture) ? null : await this.#seekTo(farPicture, probe);
    await this.#playOn(probe);
    const ahead = () => this.#shown + Math.min(Math.round(SEEK_AHEAD * rate), (frames - this.#shown) >> 1);
    const isReady = () => this.#isBuffered(ahead()) && this.#isBuffered(Math.min(ahead() + rate, frames - 1));
    const patienceEnds = probe.now + BUFFER_PATIENCE;
    await this.#until(() => isReady() || probe.now > patienceEnds);
    const inside = isReady() ? await this.#seekTo(ahead(), probe) : null;
    probe.stop();
    return { outside, inside, longest_blind: probe.longestBlind };
  }

  /** @param {number} limit */
  #start(limit) {
    if (!this.#player) throw new Error("no player is loaded");
    const { media, root, setSource } = this.#player;
    this.#limit = limit;
    this.#probe = new Probe(root, this.#film, () => this.#wake());
    setSource();
    // A real failure comes as an event too.
    Promise.resolve(media.play()).catch(() => {});
    return { media, probe: this.#probe };
  }

  get #shown() {
    return this.#probe?.sightings.at(-1)?.number ?? -1;
  }

  /** @param {() => boolean} isDone */
  async #until(isDone) {
    while (!isDone()) {
      if (this.#failure) throw new Error(this.#failure);
      if ((this.#probe?.now ?? 0) > this.#limit) {
        const reached = this.#shown < 0 ? "no picture had moved" : `it had only reached picture ${this.#shown}`;
        throw new Error(`after ${Math.round(this.#limit)} s, ${reached}`);
      }
      await new Promise((resolve) => {
        this.#wake = () => resolve(null);
      });
    }
  }

  /** @param {Probe} probe */
  async #playOn(probe) {
    const before = probe.sightings.length;
    await this.#until(() => probe.sightings.length > before || Boolean(this.#player?.media.ended));
    const movedAt = probe.now;
    await this.#until(() => probe.now > movedAt + BEFORE_SEEK);
  }

  /** @param {number} picture */
  #isBuffered(picture) {
    const ranges = this.#player?.media.buffered;
    const time = (picture + INTO_PICTURE) / this.#film.rate;
    return Array.from({ length: ranges?.length ?? 0 }).some(
      (_, index) => ranges && ranges.start(index) <= time && time < ranges.end(index),
    );
  }

  /** Waits for the first picture that does not follow from playing on. @param {number} picture @param {Probe} probe */
  async #seekTo(picture, probe) {
    const { rate } = this.#film;
    const { sightings } = probe;
    const first = sightings.length - 1;
    const asked = probe.now;
    if (!this.#player || picture <= this.#shown + 2) return null;
    this.#player.media.currentTime = (picture + INTO_PICTURE) / rate;
    const hasJumped = () => {
      if (sightings.length - first < 2) return false;
      const [before, after] = sightings.slice(-2);
      const step = after.number - before.number;
      return step < 0 || step > 2 + (after.first - before.last) * rate || after.number >= picture;
    };
    await this.#until(hasJumped);
    const [before, landed] = sightings.slice(-2);
    return { picture, asked, landed: landed.number, landed_at: landed.first, unseen_since: before.last };
  }
}
