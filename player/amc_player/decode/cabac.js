// CABAC's arithmetic encoder (9.3.4).

/** @import {BitWriter} from "./bits.js" */

/** @typedef {{state: number, likely: number}} Context pStateIdx and valMPS */

// Table 9-44: rangeTabLPS, four for each state.
// biome-ignore format: a table
const UNLIKELY_RANGES = [
  128, 176, 208, 240, 128, 167, 197, 227, 128, 158, 187, 216, 123, 150, 178, 205, 116, 142, 169, 195, 111, 135, 160,
  185, 105, 128, 152, 175, 100, 122, 144, 166, 95, 116, 137, 158, 90, 110, 130, 150, 85, 104, 123, 142, 81, 99, 117,
  135, 77, 94, 111, 128, 73, 89, 105, 122, 69, 85, 100, 116, 66, 80, 95, 110, 62, 76, 90, 104, 59, 72, 86, 99, 56, 69,
  81, 94, 53, 65, 77, 89, 51, 62, 73, 85, 48, 59, 69, 80, 46, 56, 66, 76, 43, 53, 63, 72, 41, 50, 59, 69, 39, 48, 56,
  65, 37, 45, 54, 62, 35, 43, 51, 59, 33, 41, 48, 56, 32, 39, 46, 53, 30, 37, 43, 50, 29, 35, 41, 48, 27, 33, 39, 45,
  26, 31, 37, 43, 24, 30, 35, 41, 23, 28, 33, 39, 22, 27, 32, 37, 21, 26, 30, 35, 20, 24, 29, 33, 19, 23, 27, 31, 18,
  22, 26, 30, 17, 21, 25, 28, 16, 20, 23, 27, 15, 19, 22, 25, 14, 18, 21, 24, 14, 17, 20, 23, 13, 16, 19, 22, 12, 15,
  18, 21, 12, 14, 17, 20, 11, 14, 16, 19, 11, 13, 15, 18, 10, 12, 15, 17, 10, 12, 14, 16, 9, 11, 13, 15, 9, 11, 12,
  14, 8, 10, 12, 14, 8, 9, 11, 13, 7, 9, 11, 12, 7, 9, 10, 12, 7, 8, 10, 11, 6, 8, 9, 11, 6, 7, 9, 10, 6, 7, 8, 9, 2,
  2, 2, 2,
];
// Table 9-45: transIdxLPS.
// biome-ignore format: a table
const AFTER_UNLIKELY = [
  0, 0, 1, 2, 2, 4, 4, 5, 6, 7, 8, 9, 9, 11, 11, 12, 13, 13, 15, 15, 16, 16, 18, 18, 19, 19, 21, 21, 22, 22, 23, 24,
  24, 25, 26, 26, 27, 27, 28, 29, 29, 30, 30, 30, 31, 32, 32, 33, 33, 33, 34, 34, 35, 35, 35, 36, 36, 36, 37, 37, 37,
  38, 38, 63,
];

/** 9.3.1.1. @param {number[]} initial m and n @param {number} qp @returns {Context} */
export function newContext([m, n], qp) {
  const value = Math.min(Math.max(((m * qp) >> 4) + n, 1), 126);
  return value <= 63 ? { state: 63 - value, likely: 0 } : { state: value - 64, likely: 1 };
}

export class CabacEncoder {
  #writer;
  #low = 0;
  #range = 510;
  #outstanding = 0;
  #isFirstBit = true;

  /** @param {BitWriter} writer Between bytes. */
  constructor(writer) {
    this.#writer = writer;
  }

  /** @param {Context} context @param {number} bin */
  decision(context, bin) {
    const unlikely = UNLIKELY_RANGES[4 * context.state + ((this.#range >> 6) & 3)];
    this.#range -= unlikely;
    if (bin === context.likely) context.state = Math.min(context.state + 1, 62);
    else {
      [this.#low, this.#range] = [this.#low + this.#range, unlikely];
      if (context.state === 0) context.likely ^= 1;
      context.state = AFTER_UNLIKELY[context.state];
    }
    this.#renormalise();
  }

  /** After a true one the encoder starts afresh, and its last bit serves as rbsp_stop_one_bit. @param {boolean} isEnd */
  terminate(isEnd) {
    this.#range -= 2;
    if (isEnd) [this.#low, this.#range] = [this.#low + this.#range, 2];
    this.#renormalise();
    if (!isEnd) return;
    this.#put((this.#low >> 9) & 1);
    this.#writer.bits(2, (this.#low >> 7) | 1);
    [this.#low, this.#range, this.#isFirstBit] = [0, 510, true];
  }

  #renormalise() {
    for (; this.#range < 256; this.#range *= 2, this.#low *= 2) {
      if (this.#low >= 256 && this.#low < 512) {
        this.#low -= 256;
        this.#outstanding++;
      } else {
        this.#put(this.#low >> 9);
        this.#low &= 511;
      }
    }
  }

  /** @param {number} bit */
  #put(bit) {
    if (!this.#isFirstBit) this.#writer.flag(bit);
    this.#isFirstBit = false;
    for (; this.#outstanding; this.#outstanding--) this.#writer.flag(1 - bit);
  }
}
