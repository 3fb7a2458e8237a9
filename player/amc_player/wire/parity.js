// Restoring packets from parity over a sliding window. amc_wire/parity.py draws the layout.

/** @import {Bytes} from "./bytes.js" */
/** @import {Packet, Position} from "./rtp.js" */
import { concat, viewOf } from "./bytes.js";
import { addMultiple, inverse, product } from "./galois.js";
import { ascending, modulo, range, unwrap } from "./numbers.js";
import { PacketError } from "./rtp.js";

/** @typedef {{sequence: number, tick: number, marker: boolean, payload: Bytes, position: Position | null}} Media */

const SYMBOL = 80; // bytes
const MAX_SYMBOLS = 16; // of a packet. A symbol is named MAX_SYMBOLS * sequence + place.
const MAX_WINDOW = 128;
const REMEMBERED = 4 * MAX_WINDOW; // packets
const MAX_EQUATIONS = 64 * 14; // bounds the work of solving
const [HEADER, SOURCE_HEADER, MARKER] = [4, 3, 0x8000];

/** From the CRC-32 of both. @param {number} key @param {number} row */
function weight(key, row) {
  let crc = -1;
  for (const byte of [key, row >> 8, row & 255]) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  }
  return ((~crc >>> 0) % 255) + 1;
}

/** @param {Media} media */
function symbolsOf({ marker, payload, tick }) {
  const source = new Uint8Array(Math.ceil((SOURCE_HEADER + payload.length) / SYMBOL) * SYMBOL);
  viewOf(source).setUint16(0, +marker * MARKER + payload.length);
  source[2] = tick;
  source.set(payload, SOURCE_HEADER);
  return source;
}

/** @param {Bytes} bytes @param {number} index */
function symbolAt(bytes, index) {
  return bytes.subarray(index * SYMBOL, (index + 1) * SYMBOL);
}

/** @param {Bytes} payload */
function parseParity(payload) {
  const packets = payload[2];
  const sums = payload.slice(HEADER + Math.ceil(packets / 2));
  if (!(packets > 0 && packets <= MAX_WINDOW && sums.length) || sums.length % SYMBOL)
    throw new PacketError("a parity packet has an impossible size");
  const counts = range(0, packets).map((index) => 1 + ((payload[HEADER + (index >> 1)] >> (index % 2 ? 0 : 4)) & 15));
  return { first: viewOf(payload).getUint16(0), key: payload[3], counts, sums };
}

/** A weighted sum of unknown symbols. */
class Equation {
  /** @param {Bytes} total @param {Map<number, number>} weights By symbol. */
  constructor(total, weights = new Map()) {
    this.total = total;
    this.weights = weights;
  }

  /** @param {number} factor */
  scale(factor) {
    for (const [symbol, weight] of this.weights) this.weights.set(symbol, product(weight, factor));
    this.total = this.total.map((byte) => product(byte, factor));
  }

  /** @param {number} pivot @param {Equation} other In which the pivot has weight 1. */
  eliminate(pivot, other) {
    const factor = this.weights.get(pivot);
    if (!factor) return;
    for (const [symbol, weight] of other.weights) {
      const left = (this.weights.get(symbol) ?? 0) ^ product(weight, factor);
      if (left) this.weights.set(symbol, left);
      else this.weights.delete(symbol);
    }
    addMultiple(this.total, other.total, factor);
  }
}

/** Remembers recent packets and parity, and restores a packet as soon as they determine it. */
export class Recovery {
  /** @type {Map<number, Media>} */
  #media = new Map();
  /** Each with the tick and position of some parity that covers it. @type {Map<number, {symbols: number, tick: number, position: Position | null}>} */
  #unknowns = new Map();
  /** In reduced row echelon form, by pivot, which is an equation's oldest symbol. @type {Map<number, Equation>} */
  #equations = new Map();

  /** Gives the packets that this one helps to restore. @param {Media} media */
  addMedia(media) {
    this.#remember(media);
    const unknown = this.#unknowns.get(media.sequence);
    if (!unknown) return [];
    const source = symbolsOf(media);
    for (const place of range(0, Math.min(unknown.symbols, source.length / SYMBOL))) {
      this.#add(new Equation(symbolAt(source, place), new Map([[MAX_SYMBOLS * media.sequence + place, 1]])));
    }
    return this.#takeSolved().filter(({ sequence }) => sequence !== media.sequence);
  }

  /** @param {Packet} packet @param {number} tick @param {number} nearSequence */
  addParity({ payload, position }, tick, nearSequence) {
    const { first, key, counts, sums } = parseParity(payload);
    const start = unwrap(first, nearSequence, 16);
    if (counts.every((_, index) => this.#media.has(start + index))) return [];
    this.#forgetBefore(start - REMEMBERED);
    const columns = range(0, sums.length / SYMBOL).map((column) => new Equation(symbolAt(sums, column)));
    let cell = 0;
    for (const [index, symbols] of counts.entries()) {
      const sequence = start + index;
      const known = this.#media.get(sequence);
      const source = known && symbolsOf(known);
      if (!source && !this.#unknowns.has(sequence)) this.#unknowns.set(sequence, { symbols, tick, position });
      for (let place = 0; place < symbols; place++, cell++) {
        const [column, factor] = [columns[cell % columns.length], weight(key, Math.floor(cell / columns.length))];
        if (source) addMultiple(column.total, symbolAt(source, place), factor);
        else column.weights.set(MAX_SYMBOLS * sequence + place, factor);
      }
    }
    for (const column of columns) this.#add(column);
    return this.#takeSolved();
  }

  /** @param {Media} media */
  #remember(media) {
    this.#media.set(media.sequence, media);
    const [oldest] = this.#media.keys();
    if (this.#media.size > REMEMBERED) this.#media.delete(oldest);
  }

  /** @param {number} sequence */
  #forgetBefore(sequence) {
    for (const old of this.#unknowns.keys()) if (old < sequence) this.#unknowns.delete(old);
    for (const [place, pivot] of ascending(this.#equations.keys()).reverse().entries()) {
      if (pivot < MAX_SYMBOLS * sequence || place >= MAX_EQUATIONS) this.#equations.delete(pivot);
    }
  }

  /** Gauss-Jordan elimination, one equation at a time. @param {Equation} equation */
  #add(equation) {
    for (const [pivot, other] of this.#equations) equation.eliminate(pivot, other);
    const pivot = Math.min(...equation.weights.keys());
    const leading = equation.weights.get(pivot);
    if (!leading) return;
    equation.scale(inverse(leading));
    for (const other of this.#equations.values()) other.eliminate(pivot, equation);
    this.#equations.set(pivot, equation);
  }

  #takeSolved() {
    const restored = [];
    for (const [sequence, { symbols, tick, position }] of [...this.#unknowns].sort(([a], [b]) => a - b)) {
      const names = range(MAX_SYMBOLS * sequence, MAX_SYMBOLS * sequence + symbols);
      const solved = names.flatMap((name) => this.#equations.get(name) ?? []).filter(({ weights }) => weights.size === 1);
      if (solved.length < symbols) continue;
      this.#unknowns.delete(sequence);
      for (const name of names) this.#equations.delete(name);
      const source = concat(solved.map(({ total }) => total));
      const [length, later] = [viewOf(source).getUint16(0), modulo(source[2] - tick, 256)];
      const media = {
        sequence,
        tick: tick + later,
        marker: length >= MARKER,
        payload: source.subarray(SOURCE_HEADER, SOURCE_HEADER + (length % MARKER)),
        position: position && { jumps: position.jumps, picture: position.picture + later },
      };
      this.#remember(media);
      restored.push(media);
    }
    return restored;
  }
}
