// Reading the element's attributes.

/** @import {AmcPlayer} from "./amc-player.js" */
/** @import {SessionOptions, Wishes} from "./engine.js" */
import { viewerOf } from "./receive/modes.js";

/** A change of one of these takes another session. */
export const SESSION_ATTRIBUTES = ["repair", "latency", "ahead", "when-late", "loop", "proxy", "in-step", "transport"];

/** @param {HTMLElement} element @param {string} name */
export function numberOf(element, name) {
  const text = element.getAttribute(name);
  if (text === null) return undefined;
  const number = Number.parseFloat(text);
  if (!Number.isFinite(number)) throw new Error(`${name} must be a number`);
  return number;
}

/** As in HTML, an empty value means `auto`, and an unknown one means the default. @param {string | null} text @returns {Wishes["preload"]} */
export function preloadOf(text) {
  const keyword = text?.toLowerCase();
  if (keyword === "" || keyword === "auto") return "auto";
  return keyword === "none" ? "none" : "metadata";
}

/** @param {AmcPlayer} player @param {string} [whenLate] It overrides the attribute. @returns {SessionOptions} */
export function sessionOptionsOf(player, whenLate) {
  return {
    viewer: viewerOf({
      repair: player.getAttribute("repair") ?? undefined,
      latency: numberOf(player, "latency"),
      ahead: numberOf(player, "ahead"),
      rendition: player.rendition,
      whenLate: whenLate ?? player.getAttribute("when-late") ?? undefined,
    }),
    loop: player.hasAttribute("loop"),
    isProxied: player.hasAttribute("proxy"),
    isInStep: player.hasAttribute("in-step"),
  };
}
