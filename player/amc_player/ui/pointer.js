// Clicks and taps on the picture.

/** @import {AmcPlayer} from "../amc-player.js" */
/** @import {FullScreenButton} from "./full-screen.js" */
/** @import {IdleTimer} from "./idle.js" */
import { togglePlay } from "./actions.js";

/**
 * @param {AmcPlayer} player
 * @param {{frame: HTMLElement, screen: HTMLElement, idleTimer: IdleTimer, fullScreen: FullScreenButton}} parts
 */
export function listenToPointer(player, { frame, screen, idleTimer, fullScreen }) {
  let isRevealing = false; // a finger came down while the bar was hidden
  /** Where the first click of a double click fell, unless it only brought the bar back. @type {Element | null} */
  let firstClicked = null;

  // A tap finds its target when the finger lifts. A hidden bar stays hidden until then, so that it cannot be that target.
  frame.onpointerdown = ({ pointerType }) => {
    isRevealing = pointerType !== "mouse" && idleTimer.isIdle;
    if (!isRevealing) idleTimer.wake();
  };
  frame.onpointermove = ({ pointerType }) => {
    if (pointerType === "mouse" || !idleTimer.isIdle) idleTimer.wake();
  };

  /** Stop the clicks that should do nothing before they reach their target. @param {MouseEvent} event */
  function filterClick(event) {
    const target = /** @type {Element} */ (event.target);
    const wouldUndoPlayButton = event.detail === 2 && firstClicked?.closest(".plays");
    if (isRevealing || wouldUndoPlayButton) event.stopPropagation();
    if (event.detail !== 2) firstClicked = isRevealing ? null : target;
    isRevealing = false;
    idleTimer.wake();
    // The large button is about to vanish, and the focus would go with it.
    if (target.closest(".start")) player.focus({ preventScroll: true });
  }
  frame.addEventListener("click", filterClick, { capture: true });
  frame.onpointercancel = () => {
    isRevealing = false;
  };

  screen.onclick = () => togglePlay(player);
  screen.ondblclick = () => {
    if (screen.contains(firstClicked)) fullScreen.toggle();
  };
}
