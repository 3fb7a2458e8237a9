// The panel of figures, and its button.

/** @import {AmcPlayer} from "../amc-player.js" */
import { element, iconButton } from "./dom.js";
import { sessionFigures } from "./format.js";

const REFRESH_MS = 1000;

export class StatisticsPanel {
  node = element("dl", { ariaLabel: "Statistics", tabIndex: 0 });
  #button = iconButton("", () => this.toggle());
  button = this.#button.node;
  #player;
  #timer = 0;

  /** @param {AmcPlayer} player */
  constructor(player) {
    this.#player = player;
    this.#button.show("statistics", "Statistics");
    this.show(false);
  }

  toggle() {
    this.show(Boolean(this.node.hidden));
  }

  /** @param {boolean} isShown */
  show(isShown) {
    // A hidden panel would take the focus, and so the keys, away with it.
    if (!isShown && this.node.matches(":focus")) this.#player.focus({ preventScroll: true });
    this.node.hidden = !isShown;
    this.button.ariaPressed = `${isShown}`;
    clearInterval(this.#timer);
    if (!isShown) return;
    this.#timer = setInterval(() => this.#fill(), REFRESH_MS);
    this.#fill();
  }

  async #fill() {
    const { player, session } = await this.#player.statistics();
    const rows = [...player, ...(session ? sessionFigures(session) : [["Session", "none"]])];
    this.node.replaceChildren(...rows.flatMap(([label, value]) => [element("dt", {}, label), element("dd", {}, value)]));
  }
}
