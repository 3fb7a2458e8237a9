// Keeping the screen awake while the canvas plays. For a <video> the browser does that by itself.

/** @import {AmcPlayer} from "../amc-player.js" */
/** @import {State} from "./state.js" */

export class ScreenWakeLock {
  #player;
  #isWanted = false;
  /** It gives null where the browser refuses, as it does to a hidden page. @type {Promise<WakeLockSentinel | null> | undefined} */
  #lock;
  #renew = () => {
    this.#lock?.then((sentinel) => sentinel?.release());
    this.#lock = this.#isWanted && !document.hidden ? navigator.wakeLock?.request("screen").catch(() => null) : undefined;
  };

  /** @param {AmcPlayer} player */
  constructor(player) {
    this.#player = player;
  }

  /** @param {State} state */
  render({ surface }) {
    const isWanted = surface === "canvas" && !this.#player.paused && this.#player.isConnected;
    if (isWanted === this.#isWanted) return;
    this.#isWanted = isWanted;
    // The browser takes the lock away when the page is hidden, and does not give it back.
    if (isWanted) document.addEventListener("visibilitychange", this.#renew);
    else document.removeEventListener("visibilitychange", this.#renew);
    this.#renew();
  }
}
