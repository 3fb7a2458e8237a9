// Notes which picture is on the screen, by the strip that strip.py draws below it. It knows no player: it is
// given a part of the page, and reads every <video> and <canvas> that is visible there.

/** @typedef {{film_width: number, film_height: number, width: number, height: number, number_bits: number, cells: number, cell_width: number}} Strip */
/** @typedef {{strip: Strip, frames: number, rate: number}} Film */
/** @typedef {{number: number, first: number, last: number}} Sighting When a picture was first and last seen, in seconds. */
/** @typedef {HTMLVideoElement | HTMLCanvasElement} Surface */

const LOOK_MS = 20;
const GOLDEN_RATIO = 0x9e3779b1;
const DARK = 80;
const BRIGHT = 175;
const GREEN = 1;
const RGBA = 4;

/** @param {number} width @param {number} height */
function scratchContext(width, height) {
  const context = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
  if (!context) throw new Error("the browser has no 2D canvas");
  return context;
}

/** @param {Surface | OffscreenCanvas} surface */
function sizeOf(surface) {
  return surface instanceof HTMLVideoElement ? { width: surface.videoWidth, height: surface.videoHeight } : surface;
}

/** @param {Uint8Array<ArrayBuffer>} bytes @returns {Promise<string>} */
function toBase64(bytes) {
  return new Promise((resolve) => {
    const reader = new FileReader();
    reader.onload = () => resolve(String(reader.result).split(",")[1]);
    reader.readAsDataURL(new Blob([bytes]));
  });
}

export class Probe {
  /** @type {Sighting[]} */
  sightings = [];
  /** The longest time between two looks, in which anything may have happened. */
  longestBlind = 0;
  #root;
  #film;
  #onLook;
  #cells;
  #whole;
  /** @type {{number: number, green: Uint8Array<ArrayBuffer>}[]} */
  #samples = [];
  #nextSampleSecond = 0;
  /** What each surface shows, and whether that has ever changed. @type {Map<Surface, {sighting: Sighting, hasMoved: boolean}>} */
  #surfaces = new Map();
  #origin = performance.now();
  #lastLook = 0;
  #timer = setInterval(() => this.#look(), LOOK_MS);

  /** The clock starts now. @param {ParentNode} root @param {Film} film @param {() => void} onLook */
  constructor(root, film, onLook) {
    this.#root = root;
    this.#film = film;
    this.#onLook = onLook;
    this.#cells = scratchContext(film.strip.cells, 1);
    this.#cells.imageSmoothingEnabled = false;
    this.#whole = scratchContext(film.strip.width, film.strip.height);
  }

  get now() {
    return (performance.now() - this.#origin) / 1000;
  }

  stop() {
    clearInterval(this.#timer);
  }

  /** The green channel of one picture in each second of the film, without the strip. */
  samples() {
    return Promise.all(this.#samples.map(async ({ number, green }) => ({ number, green: await toBase64(green) })));
  }

  #look() {
    const now = this.now;
    this.longestBlind = Math.max(this.longestBlind, now - this.#lastLook);
    this.#lastLook = now;
    for (const surface of /** @type {NodeListOf<Surface>} */ (this.#root.querySelectorAll("video, canvas"))) {
      const isVisible = surface.checkVisibility({ opacityProperty: true, visibilityProperty: true });
      const number = isVisible ? this.#numberOn(surface) : null;
      if (number !== null) this.#note(surface, number, now);
    }
    this.#onLook();
  }

  /** A surface counts only once it has moved, since a poster also carries a number. @param {Surface} surface @param {number} number @param {number} now */
  #note(surface, number, now) {
    const before = this.#surfaces.get(surface);
    if (before?.sighting.number === number) {
      before.sighting.last = now;
      return;
    }
    const sighting = { number, first: now, last: now };
    this.#surfaces.set(surface, { sighting, hasMoved: Boolean(before) });
    if (!before) return;
    if (!before.hasMoved) this.sightings.push(before.sighting);
    this.sightings.push(sighting);
    // Sampling in the middle of each second favours no key pictures.
    const second = number / this.#film.rate - 0.5;
    if (second < this.#nextSampleSecond) return;
    this.#nextSampleSecond = Math.floor(second) + 1;
    this.#sample(surface);
  }

  /** Copies one pixel from the middle of each cell. @param {Surface | OffscreenCanvas} surface */
  #numberOn(surface) {
    const { strip, frames } = this.#film;
    const { width, height } = sizeOf(surface);
    if (!width || !height) return null;
    const row = ((strip.film_height + strip.height) / 2 / strip.height) * height;
    const span = ((strip.cells * strip.cell_width) / strip.width) * width;
    this.#cells.clearRect(0, 0, strip.cells, 1);
    this.#cells.drawImage(surface, 0, Math.floor(row), span, 1, 0, 0, strip.cells, 1);
    const { data } = this.#cells.getImageData(0, 0, strip.cells, 1);
    let code = 0;
    for (let cell = 0; cell < strip.cells; cell++) {
      const level = data[RGBA * cell + GREEN];
      if (level > BRIGHT) code += 2 ** cell;
      else if (level > DARK) return null;
    }
    const number = code % 2 ** strip.number_bits;
    const check = Math.imul(number + 1, GOLDEN_RATIO) >>> (32 - strip.cells + strip.number_bits);
    return number < frames && code === check * 2 ** strip.number_bits + number ? number : null;
  }

  /** @param {Surface} surface */
  #sample(surface) {
    const { width, height, film_width, film_height } = this.#film.strip;
    this.#whole.drawImage(surface, 0, 0, width, height);
    // The surface may have moved on since it was read, so the copy's own number counts.
    const number = this.#numberOn(this.#whole.canvas);
    if (number === null) return;
    const { data } = this.#whole.getImageData(0, 0, film_width, film_height);
    const green = new Uint8Array(film_width * film_height);
    for (let pixel = 0; pixel < green.length; pixel++) green[pixel] = data[RGBA * pixel + GREEN];
    this.#samples.push({ number, green });
  }
}
