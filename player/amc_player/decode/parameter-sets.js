// As much of an SPS and its PPS as a slice header and a decoder need (7.3.2.1, 7.3.2.2). The server has checked them.

/** @import {Bytes} from "../wire/bytes.js" */
/** @import {Colour} from "./colour.js" */
/** @import {Rendition} from "../wire/messages.js" */
import { fromBase64 } from "../wire/bytes.js";
import { BitReader } from "./bits.js";
import { completeColour, UNTAGGED } from "./colour.js";

/** @typedef {ReturnType<typeof parameterSetsOf>} ParameterSets */

const HIGH_PROFILE = 100;
const EXTENDED_SAR = 255;

/** @param {BitReader} reader */
function skipScalingLists(reader) {
  for (let list = 0; list < 8; list++) {
    let left = reader.flag() ? (list < 6 ? 16 : 64) : 0;
    for (let scale = 8; scale && left; left--) scale = (scale + reader.se()) & 255;
  }
}

/** Read from frame_mbs_only_flag up to the colour description of the VUI (E.1.1). @param {BitReader} reader @returns {Colour} */
function parseColour(reader) {
  if (!reader.flag()) reader.flag(); // mb_adaptive_frame_field_flag
  reader.flag(); // direct_8x8_inference_flag
  const isCropped = reader.flag();
  for (let side = 0; isCropped && side < 4; side++) reader.ue();
  const hasVui = reader.flag();
  if (!hasVui) return UNTAGGED;
  const hasAspectRatio = reader.flag();
  if (hasAspectRatio && reader.bits(8) === EXTENDED_SAR) reader.bits(32);
  const hasOverscan = reader.flag();
  if (hasOverscan) reader.flag();
  const hasSignalType = reader.flag();
  if (!hasSignalType) return UNTAGGED;
  reader.bits(3); // video_format
  const isFullRange = reader.flag();
  const hasDescription = reader.flag();
  if (!hasDescription) return { ...UNTAGGED, isFullRange };
  return { primaries: reader.bits(8), transfer: reader.bits(8), matrix: reader.bits(8), isFullRange };
}

/** @param {Bytes} nal */
function parseSps(nal) {
  const reader = new BitReader(nal.subarray(4));
  reader.ue(); // seq_parameter_set_id
  if (nal[1] >= HIGH_PROFILE) {
    for (let field = 0; field < 3; field++) reader.ue(); // 4:2:0 in 8 bits
    reader.flag();
    if (reader.flag()) skipScalingLists(reader);
  }
  const frameNumberBits = 4 + reader.ue();
  const orderCountBits = reader.ue() === 0 ? 4 + reader.ue() : 0; // no title has pic_order_cnt_type 1
  reader.ue(); // max_num_ref_frames
  reader.flag();
  const [columns, rows] = [1 + reader.ue(), 1 + reader.ue()];
  const codec = `avc1.${[...nal.subarray(1, 4)].map((byte) => byte.toString(16).padStart(2, "0")).join("")}`;
  return { codec, frameNumberBits, orderCountBits, columns, macroblocks: columns * rows, tags: parseColour(reader) };
}

/** @param {Bytes} nal */
function parsePps(nal) {
  const reader = new BitReader(nal.subarray(1));
  const id = reader.ue();
  reader.ue(); // seq_parameter_set_id
  const [isCabac, hasBottomOrder] = [reader.flag(), reader.flag()];
  for (let field = 0; field < 3; field++) reader.ue(); // one slice group, and the lengths of two lists
  const [hasPWeights, hasBWeights] = [reader.flag(), reader.bits(2) === 1];
  const qp = 26 + reader.se();
  reader.se(); // pic_init_qs_minus26
  reader.se(); // chroma_qp_index_offset
  const [hasFilterControl, , hasRedundancy] = [reader.flag(), reader.flag(), reader.flag()];
  return { id, isCabac, hasBottomOrder, hasPWeights, hasBWeights, qp, hasFilterControl, hasRedundancy };
}

/** @param {Rendition} rendition */
export function parameterSetsOf({ sps, pps, width, height }) {
  const nals = [fromBase64(sps), fromBase64(pps)];
  return { nals, width, height, ...parseSps(nals[0]), ...parsePps(nals[1]) };
}

/** All renditions are shown in the colours of the best, whose size is nearest to the source's. @param {Rendition[]} renditions */
export function colourOf([best]) {
  return completeColour(parameterSetsOf(best).tags, best.height);
}
