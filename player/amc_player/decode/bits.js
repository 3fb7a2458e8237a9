// The bits of a NAL unit (H.264 7.2, 7.3.1 and 9.1).

/** @import {Bytes} from "../wire/bytes.js" */

/** Skips emulation prevention bytes as it goes. Past the end it throws a RangeError. */
export class BitReader {
  #nal;
  #next = 0;
  #zeros = 0;
  #byte = 0;
  #left = 0;

  /** @param {Bytes} nal */
  constructor(nal) {
    this.#nal = nal;
  }

  flag() {
    if (!this.#left) {
      if (this.#zeros >= 2 && this.#nal[this.#next] === 3) [this.#next, this.#zeros] = [this.#next + 1, 0];
      if (this.#next >= this.#nal.length) throw new RangeError("a NAL unit is cut short");
      [this.#byte, this.#left] = [this.#nal[this.#next++], 8];
      this.#zeros = this.#byte ? 0 : this.#zeros + 1;
    }
    return Boolean((this.#byte >> --this.#left) & 1);
  }

  /** @param {number} count */
  bits(count) {
    let value = 0;
    for (let bit = 0; bit < count; bit++) value = 2 * value + +this.flag();
    return value;
  }

  ue() {
    let zeros = 0;
    while (!this.flag()) zeros++;
    return 2 ** zeros - 1 + this.bits(zeros);
  }

  se() {
    const code = this.ue();
    return code % 2 ? (code + 1) / 2 : -code / 2;
  }
}

/** Adds emulation prevention bytes as it goes. */
export class BitWriter {
  /** @type {number[]} */
  #bytes = [];
  #zeros = 0;
  #byte = 0;
  #used = 0;

  /** @param {boolean | number} value */
  flag(value) {
    this.#byte = 2 * this.#byte + +value;
    if (++this.#used < 8) return;
    this.byte(this.#byte);
    this.#byte = this.#used = 0;
  }

  /** Only between bytes. @param {number} value */
  byte(value) {
    if (this.#zeros === 2 && value <= 3) {
      this.#bytes.push(3);
      this.#zeros = 0;
    }
    this.#bytes.push(value);
    this.#zeros = value ? 0 : this.#zeros + 1;
  }

  /** The low ones of `value`. @param {number} count @param {number} value */
  bits(count, value) {
    for (let bit = count - 1; bit >= 0; bit--) this.flag((value >>> bit) & 1);
  }

  /** @param {number} value */
  ue(value) {
    const zeros = 31 - Math.clz32(value + 1);
    this.bits(zeros, 0);
    this.bits(zeros + 1, value + 1);
  }

  /** @param {number} value */
  se(value) {
    this.ue(value > 0 ? 2 * value - 1 : -2 * value);
  }

  /** @param {0 | 1} bit */
  align(bit) {
    while (this.#used) this.flag(bit);
  }

  finish() {
    this.align(0);
    return Uint8Array.from(this.#bytes);
  }
}
