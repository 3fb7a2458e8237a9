// The server's JSON, as far as the player reads it. amc_wire/messages.py describes each key.

/**
 * @typedef {{ssrc: number, firstSequence: number, firstTimestamp: number}} Stream
 * @typedef {{width: number, height: number, bitrate: number, sps: string, pps: string}} Rendition
 * @typedef {{port: number, path: string, certificateHash: string}} Ticket
 * @typedef {{width: number, height: number, bitrate: number}} RenditionInfo
 * @typedef {{name: string, width: number, height: number, duration: number, renditions: RenditionInfo[]}} TitleInfo
 */

/**
 * @typedef {Stream & Rendition & {
 *   id: string, title: string, keepsGroups: boolean, frames: number, rateNumerator: number, rateDenominator: number, loop: boolean,
 *   keyPictures: number[], structure: string | null, repairSsrc: number, viewerSsrc: number,
 *   sound: Stream | null, renditions: Rendition[], unusualFeature: string | null, webTransport: Ticket,
 * }} Description
 */

/**
 * @typedef {{
 *   state: string, position: number, repair: string, bitrate: number, fractionLost: number, overhead: number,
 *   roundTripTime: number | null, ahead: number, availableOutgoingBitrate: number | null, rendition: number,
 *   retransmittedPacketsSent: number, macroblocksReplaced: number,
 * }} SessionStats
 */

export const PROTOCOL_VERSION = 4;

/** @param {Stream} sound */
export function repairSsrcOf({ ssrc }) {
  return (ssrc ^ 1) >>> 0;
}

/** @param {Description} description @returns {TitleInfo} */
export function titleOf({ title, width, height, frames, rateNumerator, rateDenominator, renditions }) {
  return { name: title, width, height, duration: (frames * rateDenominator) / rateNumerator, renditions };
}
