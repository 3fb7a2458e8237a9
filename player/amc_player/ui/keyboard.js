// The keys, which work wherever in the player the focus is.

/** @import {AmcPlayer} from "../amc-player.js" */
/** @import {FullScreenButton} from "./full-screen.js" */
/** @import {IdleTimer} from "./idle.js" */
/** @import {SpeedMenu} from "./menus.js" */
/** @import {StatisticsPanel} from "./statistics.js" */
/** @import {VolumeControl} from "./volume.js" */
import { SEEK_STEP, seekBy, seekTo, togglePlay } from "./actions.js";

const VOLUME_STEP = 0.1;
// A control that the visitor reached with the keyboard keeps the keys that work it.
const OWN_KEYS = {
  button: [" "],
  "select, dl": ["ArrowUp", "ArrowDown"],
  ".volume": ["ArrowLeft", "ArrowRight", "Home"],
};

/** @param {Element} control @param {string} key */
function isOwnKey(control, key) {
  return Object.entries(OWN_KEYS).some(([selector, keys]) => control.matches(selector) && keys.includes(key));
}

/** AltGr, which some layouts need for `<`, counts as Ctrl and Alt on Windows. @param {KeyboardEvent} event */
function isBrowserShortcut(event) {
  return (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
}

/** @param {Event} event */
function targetOf(event) {
  return /** @type {Element} */ (event.composedPath()[0]);
}

/**
 * @param {AmcPlayer} player
 * @param {{idleTimer: IdleTimer, volume: VolumeControl, speed: SpeedMenu, statistics: StatisticsPanel, fullScreen: FullScreenButton}} parts
 */
export function listenToKeys(player, { idleTimer, volume, speed, statistics, fullScreen }) {
  /** @type {Record<string, () => void>} */
  const toggles = {
    " ": () => togglePlay(player),
    k: () => togglePlay(player),
    m: () => volume.toggleMute(),
    f: () => fullScreen.toggle(),
    s: () => statistics.toggle(),
  };
  /** These repeat while their key is held. @type {Record<string, () => void>} */
  const steps = {
    ArrowLeft: () => seekBy(player, -SEEK_STEP),
    ArrowRight: () => seekBy(player, SEEK_STEP),
    Home: () => seekTo(player, 0),
    ArrowDown: () => volume.turn(-VOLUME_STEP),
    ArrowUp: () => volume.turn(VOLUME_STEP),
    "<": () => speed.slower(),
    ">": () => speed.faster(),
  };
  /** The control that has the focus only because it was clicked. @type {Element | null} */
  let clicked = null;

  player.addEventListener("pointerdown", (event) => {
    const control = targetOf(event).closest("button, select, input, dl");
    if (!control) return;
    clicked = control;
    control.addEventListener("blur", forgetClick);
  });

  /** @param {Event} event */
  function forgetClick({ target }) {
    if (target === clicked) clicked = null;
  }

  // When Tab brings the focus here, the key went down elsewhere.
  player.addEventListener("keyup", () => idleTimer.wake());
  player.addEventListener("keydown", (event) => {
    idleTimer.wake();
    const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
    const action = toggles[key] ?? steps[key];
    const target = targetOf(event);
    if (!action || isBrowserShortcut(event)) return;
    if (target !== clicked && isOwnKey(target, key)) return;
    event.preventDefault();
    if (!event.repeat || key in steps) action();
  });
}
