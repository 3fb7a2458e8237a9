// Filler slices, which make a picture whole for any decoder.
//
// In a P or B picture a filler skips its macroblocks. They have no neighbours outside the slice, so all
// their vectors are zero: P copies the picture shown before, and B blends those on both sides.
// In an intra picture it is I_PCM, with the samples of the last picture.

/** @import {Backdrop} from "./backdrop.js" */
/** @import {BitWriter} from "./bits.js" */
/** @import {Header, References, Slice} from "./slice-header.js" */
import { B_SLICE, I_SLICE } from "../wire/structure.js";
import { CabacEncoder, newContext } from "./cabac.js";
import { writeHeader } from "./slice-header.js";

const I_PCM = 25;
// Tables 9-12 to 9-14: m and n of mb_skip_flag among skipped neighbours, and of an I slice's mb_type by its neighbours.
const P_SKIP_CONTEXT = [23, 33];
const B_SKIP_CONTEXT = [18, 64];
// biome-ignore format: a table
const TYPE_CONTEXTS = [[20, -15], [2, 54], [3, 74]];

/** @typedef {{first: number, end: number}} Run Of macroblock addresses. */

/** @param {BitWriter} writer @param {Header} header @param {Run} run */
function writeSkips(writer, { sets, sliceType }, { first, end }) {
  if (!sets.isCabac) {
    writer.ue(end - first);
    writer.flag(true);
    return;
  }
  const encoder = new CabacEncoder(writer);
  const context = newContext(sliceType === B_SLICE ? B_SKIP_CONTEXT : P_SKIP_CONTEXT, sets.qp);
  for (let address = first; address < end; address++) {
    encoder.decision(context, 1);
    encoder.terminate(address === end - 1);
  }
}

/** @param {BitWriter} writer @param {Header} header @param {Run} run @param {Backdrop} backdrop */
function writePcm(writer, { sets }, { first, end }, backdrop) {
  const encoder = sets.isCabac ? new CabacEncoder(writer) : null;
  const contexts = TYPE_CONTEXTS.map((initial) => newContext(initial, sets.qp));
  for (let address = first; address < end; address++) {
    const [column, row] = [address % sets.columns, Math.floor(address / sets.columns)];
    if (encoder) {
      encoder.decision(contexts[+(column > 0 && address > first) + +(address - sets.columns >= first)], 1);
      encoder.terminate(true);
    } else writer.ue(I_PCM);
    writer.align(0);
    for (const sample of backdrop.macroblock(column, row, sets)) writer.byte(Math.max(sample, 1)); // 0 is not for all profiles
    encoder?.terminate(address === end - 1);
  }
  if (!encoder) writer.flag(true);
}

/** The macroblocks that no slice holds. @param {Slice[]} slices In order. @param {number} macroblocks @returns {Run[]} */
export function lostRuns(slices, macroblocks) {
  const between = [...slices, { first: macroblocks }].map(({ first }, index) => ({ first: slices[index - 1]?.end ?? 0, end: first }));
  return between.filter(({ first, end }) => first < end);
}

/** @param {Header} header @param {References} references @param {Run} run @param {Backdrop} backdrop */
export function writeFiller(header, references, run, backdrop) {
  const writer = writeHeader(header, references, run.first);
  if (header.sets.isCabac) writer.align(1);
  if (header.sliceType === I_SLICE) writePcm(writer, header, run, backdrop);
  else writeSkips(writer, header, run);
  return writer.finish();
}
