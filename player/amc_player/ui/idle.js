// The bar hides while the title plays and the visitor does nothing. Focus alone does not keep it up.

const IDLE_MS = 2500;

export class IdleTimer {
  #frame;
  #timer = 0;
  #isActive = false;
  #isHeld = true;

  /** @param {HTMLElement} frame It has the class `idle` while the bar is hidden. */
  constructor(frame) {
    this.#frame = frame;
  }

  get isIdle() {
    return !this.#isActive && !this.#isHeld;
  }

  /** Keep the bar up, or let it go. @param {boolean} isHeld */
  hold(isHeld) {
    this.#isHeld = isHeld;
    this.#show();
  }

  /** Show the bar for a while. */
  wake() {
    this.#isActive = true;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#expire(), IDLE_MS);
    this.#show();
  }

  #expire() {
    // `:is` forgives a browser that does not know `:open`.
    if (this.#frame.querySelector("select:is(:open), input:active")) return this.wake();
    this.#isActive = false;
    this.#show();
  }

  #show() {
    this.#frame.classList.toggle("idle", this.isIdle);
  }
}
