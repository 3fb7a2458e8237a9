// Slice headers (7.3.3): reading the start of one that arrived, and writing a filler's.

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {Structure} from "../wire/structure.js" */
/** @import {ParameterSets} from "./parameter-sets.js" */
import { B_SLICE, I_SLICE } from "../wire/structure.js";
import { BitReader, BitWriter } from "./bits.js";

/**
 * @typedef {object} Header What the slices of a picture agree in.
 * @property {ParameterSets} sets
 * @property {number} importance
 * @property {boolean} isIdr
 * @property {number} sliceType
 * @property {number} frameNumber
 * @property {number} idrId
 * @property {number} orderCount
 * @property {number} bottomOrder
 *
 * @typedef {{nal: Bytes, header: Header, first: number, end: number, isRedundant: boolean}} Slice
 * @typedef {{forgotten: number[] | null, back: number}} References `back` leads to the one that a P filler copies.
 */

/** Only parsing all of a slice would show where it ends, so the server appends that to it. */
const END_BYTES = 3;
const [NON_IDR, IDR] = [1, 5];
const [SUBTRACT, END_OF_MODIFICATIONS] = [0, 3];
const [END_OF_MARKINGS, FORGET_SHORT] = [0, 1];

/** @param {Bytes} sent @param {Map<number, ParameterSets>} setsById @returns {Slice} */
export function parseSlice(sent, setsById) {
  const nal = sent.subarray(0, -END_BYTES);
  const end = sent.subarray(-END_BYTES).reduce((value, byte) => 256 * value + byte);
  const reader = new BitReader(nal);
  const [importance, isIdr] = [reader.bits(3), reader.bits(5) === IDR];
  const [first, sliceType, sets] = [reader.ue(), reader.ue() % 5, setsById.get(reader.ue())];
  if (!sets) throw new RangeError("a slice refers to an unknown parameter set");
  const frameNumber = reader.bits(sets.frameNumberBits);
  const idrId = isIdr ? reader.ue() : 0;
  const orderCount = reader.bits(sets.orderCountBits);
  const bottomOrder = sets.orderCountBits && sets.hasBottomOrder ? reader.se() : 0;
  const header = { sets, importance, isIdr, sliceType, frameNumber, idrId, orderCount, bottomOrder };
  return { nal, header, first, end, isRedundant: sets.hasRedundancy && reader.ue() > 0 };
}

/** For a picture that was wholly lost. @param {Structure} structure @param {number} picture @param {ParameterSets} sets @returns {Header} */
export function expectedHeader(structure, picture, sets) {
  const { importance, isIdr, sliceType } = structure.outlines[picture];
  return {
    sets,
    importance,
    isIdr,
    sliceType: sliceType === I_SLICE && !isIdr ? 0 : sliceType,
    frameNumber: structure.frameNumbers[picture],
    idrId: 2 + (picture % 2), // unlike any neighbour's (7.4.3)
    orderCount: structure.orderCounts[picture],
    bottomOrder: 0,
  };
}

/** One picture in each list, unweighted. @param {BitWriter} writer @param {Header} header @param {number} back */
function writeLists(writer, { sets, sliceType }, back) {
  const isB = sliceType === B_SLICE;
  const lists = isB ? 2 : 1;
  if (isB) writer.flag(true); // direct_spatial_mv_pred_flag
  writer.flag(true); // num_ref_idx_active_override_flag
  for (let list = 0; list < lists; list++) writer.ue(0);
  const isModified = !isB && back > 1;
  writer.bits(lists, +isModified);
  for (const code of isModified ? [SUBTRACT, back - 1, END_OF_MODIFICATIONS] : []) writer.ue(code);
  if (!(isB ? sets.hasBWeights : sets.hasPWeights)) return;
  writer.ue(0); // both denominators, and no weights
  writer.ue(0);
  writer.bits(2 * lists, 0);
}

/** @param {BitWriter} writer @param {number[] | null} forgotten */
function writeMarking(writer, forgotten) {
  writer.flag(forgotten !== null);
  for (const code of forgotten ? [...forgotten.flatMap((one) => [FORGET_SHORT, one]), END_OF_MARKINGS] : []) writer.ue(code);
}

/** @param {Header} header @param {References} references @param {number} first */
export function writeHeader(header, { forgotten, back }, first) {
  const { sets, importance, isIdr, sliceType } = header;
  const writer = new BitWriter();
  writer.bits(3, importance);
  writer.bits(5, isIdr ? IDR : NON_IDR);
  for (const code of [first, sliceType, sets.id]) writer.ue(code);
  writer.bits(sets.frameNumberBits, header.frameNumber);
  if (isIdr) writer.ue(header.idrId);
  writer.bits(sets.orderCountBits, header.orderCount);
  if (sets.orderCountBits && sets.hasBottomOrder) writer.se(header.bottomOrder);
  if (sets.hasRedundancy) writer.ue(0);
  if (sliceType !== I_SLICE) writeLists(writer, header, back);
  if (isIdr)
    writer.bits(2, 0); // earlier pictures are output, and this one is short-term
  else if (importance) writeMarking(writer, forgotten);
  if (sets.isCabac && sliceType !== I_SLICE) writer.ue(0); // cabac_init_idc
  writer.se(0); // slice_qp_delta
  if (sets.hasFilterControl) writer.ue(1); // no deblocking
  return writer;
}
