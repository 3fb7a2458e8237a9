// Fragmented MP4 with one track (ISO/IEC 14496-12), as Media Source takes it.
//
//     initialisation segment   ftyp moov    says how to decode what follows
//     media segment            moof mdat    holds samples that follow each other in decoding order

/** @import {Colour} from "../decode/colour.js" */
/** @import {Bytes} from "../wire/bytes.js" */
import { concat, u16, u32 } from "../wire/bytes.js";
import { SAMPLE_RATE } from "../wire/opus.js";

/**
 * @typedef {ArrayLike<number>} Field
 * @typedef {{sps: Bytes, pps: Bytes, width: number, height: number, colour: Colour}} VideoFormat
 * @typedef {{parts: Field[], isKey: boolean, compositionOffset: number}} Sample
 */

const TRACK_ID = 1;
const CHANNELS = 2; // An Opus decoder gives stereo from mono packets too.
const KEY_SAMPLE = 0x02000000;
const DEPENDENT_SAMPLE = 0x01010000;

const u64 = (/** @type {number} */ value) => u32(Math.floor(value / 2 ** 32), value);
const zeros = (/** @type {number} */ count) => new Uint8Array(count);
const ascii = (/** @type {string} */ text) => new TextEncoder().encode(text);
const sizeOf = (/** @type {Field[]} */ fields) => fields.reduce((size, field) => size + field.length, 0);

const IDENTITY_MATRIX = u32(0x10000, 0, 0, 0, 0x10000, 0, 0, 0, 0x40000000);

/** @param {string} type @param {Field[]} fields */
function box(type, ...fields) {
  return concat([u32(8 + sizeOf(fields)), ascii(type), ...fields]);
}

/** @param {string} type @param {{version?: number, flags?: number}} head @param {Field[]} fields */
function fullBox(type, { version = 0, flags = 0 }, ...fields) {
  return box(type, u32((version << 24) | flags), ...fields);
}

/** @param {{handler: string, timescale: number, mediaHeader: Bytes, sampleEntry: Bytes, width?: number, height?: number}} track */
function initialisationSegment({ handler, timescale, mediaHeader, sampleEntry, width = 0, height = 0 }) {
  const sampleTable = box(
    "stbl",
    fullBox("stsd", {}, u32(1), sampleEntry),
    fullBox("stts", {}, u32(0)),
    fullBox("stsc", {}, u32(0)),
    fullBox("stsz", {}, u32(0, 0)),
    fullBox("stco", {}, u32(0)),
  );
  const inThisFile = box("dinf", fullBox("dref", {}, u32(1), fullBox("url ", { flags: 1 })));
  const undeterminedLanguage = 0x55c4;
  const media = box(
    "mdia",
    fullBox("mdhd", {}, u32(0, 0, timescale, 0), u16(undeterminedLanguage, 0)),
    fullBox("hdlr", {}, u32(0), ascii(handler), zeros(13)),
    box("minf", mediaHeader, inThisFile, sampleTable),
  );
  const enabled = { flags: 3 };
  const movie = box(
    "moov",
    fullBox("mvhd", {}, u32(0, 0, timescale, 0, 0x10000), u16(0x100), zeros(10), IDENTITY_MATRIX, zeros(24), u32(TRACK_ID + 1)),
    box("trak", fullBox("tkhd", enabled, u32(0, 0, TRACK_ID), zeros(24), IDENTITY_MATRIX, u16(width, 0, height, 0)), media),
    box("mvex", fullBox("trex", {}, u32(TRACK_ID, 1, 0, 0, 0))),
  );
  return concat([box("ftyp", ascii("iso6"), u32(0), ascii("iso6mp41")), movie]);
}

/** ISO/IEC 14496-15 clause 5.3.3. @param {VideoFormat} format @param {number} timescale */
export function videoInitialisation({ sps, pps, width, height, colour }, timescale) {
  const lengthsOfFourBytes = 0xff;
  const oneSps = 0xe1;
  const configuration = box("avcC", [1], sps.subarray(1, 4), [lengthsOfFourBytes, oneSps], u16(sps.length), sps, [1], u16(pps.length), pps);
  const colourBox = box("colr", ascii("nclx"), u16(colour.primaries, colour.transfer, colour.matrix), [+colour.isFullRange << 7]);
  const resolution = u32(72 << 16, 72 << 16);
  const visualFields = [u32(0, 1), zeros(16), u16(width, height), resolution, u32(0), u16(1), zeros(32), u16(24, 0xffff)];
  const sampleEntry = box("avc1", ...visualFields, configuration, colourBox);
  return initialisationSegment({
    handler: "vide",
    timescale,
    mediaHeader: fullBox("vmhd", { flags: 1 }, zeros(8)),
    sampleEntry,
    width,
    height,
  });
}

/** "Encapsulation of Opus in ISO Base Media File Format", section 4.3. There is no pre-skip. */
export function soundInitialisation() {
  const configuration = box("dOps", [0, CHANNELS], u16(0), u32(SAMPLE_RATE), u16(0), [0]);
  const sampleEntry = box("Opus", u32(0, 1), zeros(8), u16(CHANNELS, 16, 0, 0, SAMPLE_RATE, 0), configuration);
  return initialisationSegment({ handler: "soun", timescale: SAMPLE_RATE, mediaHeader: fullBox("smhd", {}, zeros(4)), sampleEntry });
}

/** The parts of a picture's sample. @param {Bytes[]} nals @returns {Field[]} */
export function withLengths(nals) {
  return nals.flatMap((nal) => [u32(nal.length), nal]);
}

/** Times are in the track's timescale. @param {Sample[]} samples @param {number} decodeTime Of the first. @param {number} duration Of each. */
export function mediaSegment(samples, decodeTime, duration) {
  const offsetsFromMoofAndOneDuration = { flags: 0x020008 };
  const signedOffsetsWithSizesAndFlags = { version: 1, flags: 0x000e01 };
  const table = samples.flatMap(({ parts, isKey, compositionOffset }) =>
    u32(sizeOf(parts), isKey ? KEY_SAMPLE : DEPENDENT_SAMPLE, compositionOffset),
  );
  const fragment = (/** @type {number} */ dataOffset) =>
    box(
      "moof",
      fullBox("mfhd", {}, u32(0)),
      box(
        "traf",
        fullBox("tfhd", offsetsFromMoofAndOneDuration, u32(TRACK_ID, duration)),
        fullBox("tfdt", { version: 1 }, u64(decodeTime)),
        fullBox("trun", signedOffsetsWithSizesAndFlags, u32(samples.length, dataOffset), table),
      ),
    );
  const data = samples.flatMap(({ parts }) => parts);
  const dataHeader = [...u32(8 + sizeOf(data)), ...ascii("mdat")];
  return concat([fragment(fragment(0).length + dataHeader.length), dataHeader, ...data]);
}
