// The repair modes that a browser can take part in, and what it must know of each.

/**
 * @typedef {object} Mode
 * @property {boolean} [resends]
 * @property {boolean} [hasParity]
 * @property {boolean} [awaitsLatePackets] A lost packet may still be restored after its time.
 * @property {boolean} [isBuffered] It sends ahead by default, and starts only on a whole picture.
 *
 * @typedef {{repair: string, mode: Mode, latency: number, ahead: number, rendition: number | null}} Viewer Times are in seconds.
 */

/** @type {Map<string, Mode>} */
export const MODES = new Map([
  ["auto", { resends: true, hasParity: true, awaitsLatePackets: true, isBuffered: true }],
  ["none", {}],
  ["amc1", {}],
  ["keyframe", {}],
  ["resend", { resends: true }],
  ["replay", { resends: true, awaitsLatePackets: true }],
  ["fec", { hasParity: true, awaitsLatePackets: true }],
]);

/** With the defaults of `amc play`. @param {{repair?: string, latency?: number, ahead?: number, rendition?: number | null}} wishes @returns {Viewer} */
export function viewerOf({ repair = "auto", latency = 0.1, ahead, rendition = null }) {
  const mode = MODES.get(repair);
  if (!mode) throw new Error(`repair must be one of ${[...MODES.keys()].join(", ")}`);
  return { repair, mode, latency, rendition, ahead: ahead ?? (mode.isBuffered ? 10 : 0) };
}
