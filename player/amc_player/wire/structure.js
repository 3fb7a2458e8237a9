// The order and the types of a title's pictures, numbered in decoding order (docs/title-format.md).

/** @import {Bytes} from "./bytes.js" */
/** @import {Description} from "./messages.js" */
import { concat, fromBase64, viewOf } from "./bytes.js";
import { range } from "./numbers.js";

/**
 * @typedef {object} Outline
 * @property {boolean} isIdr
 * @property {number} sliceType
 * @property {number} importance nal_ref_idc
 * @property {number} orderStep
 * @property {number[] | null} forgotten The pictures that it marks as unused. Null slides the window.
 */

export const [P_SLICE, B_SLICE, I_SLICE] = [0, 1, 2];
const MAX_REFERENCES = 16;

/** @type {Outline[]} */
const PLAIN = [
  { isIdr: false, sliceType: P_SLICE, importance: 2, orderStep: 2, forgotten: null },
  { isIdr: true, sliceType: I_SLICE, importance: 3, orderStep: 0, forgotten: null },
];

/** A Blob would be shorter to write, but takes a detour through another process. @param {Bytes} deflated */
async function inflate(deflated) {
  const source = new ReadableStream({
    start(controller) {
      controller.enqueue(deflated);
      controller.close();
    },
  });
  const reader = source.pipeThrough(new DecompressionStream("deflate")).getReader();
  const chunks = [];
  for (let read = await reader.read(); !read.done; read = await reader.read()) chunks.push(read.value);
  return concat(chunks);
}

/** @param {Description} description */
export async function structureOf({ structure, frames, keyPictures }) {
  if (structure === null) {
    const keys = new Set(keyPictures);
    return new Structure(range(0, frames).map((picture) => PLAIN[+keys.has(picture)]));
  }
  const view = viewOf(await inflate(fromBase64(structure)));
  let at = 6;
  const outlines = range(0, view.getUint16(4, true)).map(() => {
    const [idr, sliceType, importance] = [0, 1, 2].map((field) => view.getUint8(at + field));
    const [orderStep, count] = [view.getInt32(at + 4, true), view.getInt8(at + 8)];
    const forgotten = range(0, count).map((index) => view.getUint16(at + 9 + 2 * index, true));
    at += 9 + 2 * forgotten.length;
    return { isIdr: idr > 0, sliceType, importance, orderStep, forgotten: count < 0 ? null : forgotten };
  });
  const indexOf = (/** @type {number} */ picture) =>
    outlines.length > 256 ? view.getUint16(at + 2 * picture, true) : view.getUint8(at + picture);
  return new Structure(range(0, frames).map((picture) => outlines[indexOf(picture)]));
}

/** Each array has an entry for each picture. */
export class Structure {
  /** @param {Outline[]} outlines */
  constructor(outlines) {
    const column = () => new Int32Array(outlines.length);
    this.outlines = outlines;
    /** The key picture at or before it. */
    this.keys = column();
    this.orderCounts = column();
    /** The reference pictures before it in its group. */
    this.frameNumbers = column();
    for (const [picture, { isIdr, orderStep }] of outlines.entries()) {
      this.keys[picture] = isIdr ? picture : this.keys[picture - 1];
      this.orderCounts[picture] = orderStep + (isIdr ? 0 : this.orderCounts[picture - 1]);
      this.frameNumbers[picture] = isIdr ? 0 : this.frameNumbers[picture - 1] + +this.isReference(picture - 1);
    }
    const { keys, orderCounts } = this;
    /** By display order, the picture. */
    this.pictures = Int32Array.from(range(0, outlines.length).sort((a, b) => keys[a] - keys[b] || orderCounts[a] - orderCounts[b]));
    /** Its number in display order. */
    this.displays = column();
    for (const [display, picture] of this.pictures.entries()) this.displays[picture] = display;
    this.reorderDepth = this.pictures.reduce((most, picture, display) => Math.max(most, picture - display), 0);
  }

  /** @param {number} picture */
  isReference(picture) {
    return this.outlines[picture].importance > 0;
  }

  /** Of the references that are decoded before it, the one shown last before it. @param {number} picture */
  nearestReference(picture) {
    const { pictures, frameNumbers } = this;
    for (let display = this.displays[picture] - 1; display > this.keys[picture]; display--) {
      const other = pictures[display];
      if (other < picture && this.isReference(other) && frameNumbers[picture] - frameNumbers[other] <= MAX_REFERENCES) return other;
    }
    return this.keys[picture];
  }
}
