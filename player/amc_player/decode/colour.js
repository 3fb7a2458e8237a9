// Which colours a title's samples stand for, in the code points of H.273.
//
// Left alone, WebCodecs takes whatever is not fully tagged for BT.709, while <video> goes by the picture's height.

/** @typedef {{primaries: number, transfer: number, matrix: number, isFullRange: boolean}} Colour */

const BT709 = 1;
const UNSPECIFIED = 2;
const BT601 = 6;
const LEAST_HD_HEIGHT = 720;

/** @type {Colour} */
export const UNTAGGED = { primaries: UNSPECIFIED, transfer: UNSPECIFIED, matrix: UNSPECIFIED, isFullRange: false };

// The names that WebCodecs has for them. BT.2020's transfer functions, 14 and 15, are BT.709's.
/** @type {Record<number, string>} */
const PRIMARIES = { 1: "bt709", 5: "bt470bg", 6: "smpte170m", 7: "smpte170m", 9: "bt2020", 12: "smpte432" };
/** @type {Record<number, string>} */
const TRANSFERS = { 1: "bt709", 6: "smpte170m", 8: "linear", 13: "iec61966-2-1", 14: "bt709", 15: "bt709", 16: "pq", 18: "hlg" };
/** @type {Record<number, string>} */
const MATRICES = { 1: "bt709", 4: "smpte170m", 5: "bt470bg", 6: "smpte170m", 7: "bt709", 9: "bt2020-ncl" };

/**
 * Fill in what the tags leave open: the matrix by the height, and the rest by the matrix.
 * Like <video>, it heeds primaries and a transfer function only where all three are tagged.
 * @param {Colour} tags @param {number} height @returns {Colour}
 */
export function completeColour(tags, height) {
  if ([tags.primaries, tags.transfer, tags.matrix].every(isSpecified)) return tags;
  const usualMatrix = height < LEAST_HD_HEIGHT ? BT601 : BT709;
  const matrix = tags.matrix in MATRICES ? tags.matrix : usualMatrix;
  const usual = ["smpte170m", "bt470bg"].includes(MATRICES[matrix]) ? BT601 : BT709;
  return { primaries: usual, transfer: usual, matrix, isFullRange: tags.isFullRange };
}

/** Some files say 0, which is reserved, for "unspecified". @param {number} code */
function isSpecified(code) {
  return code !== UNSPECIFIED && code !== 0;
}

/** What WebCodecs has no name for is left to the stream's own tags. @param {Colour} colour A complete one. */
export function colorSpaceOf({ primaries, transfer, matrix, isFullRange }) {
  const names = { primaries: PRIMARIES[primaries], transfer: TRANSFERS[transfer], matrix: MATRICES[matrix] };
  return /** @type {VideoColorSpaceInit} */ ({ ...names, fullRange: isFullRange });
}
