// The repair modes that a browser can take part in, and what it must know of each.

/**
 * @typedef {object} Mode
 * @property {boolean} [resends]
 * @property {boolean} [hasParity]
 * @property {boolean} [awaitsLatePackets] A lost packet may still be restored after its time.
 * @property {boolean} [isBuffered] It sends ahead by default, and starts only on a whole picture.
 *
 * @typedef {object} Viewer Times are in seconds.
 * @property {string} repair
 * @property {Mode} mode
 * @property {number} latency
 * @property {number} ahead
 * @property {number | null} rendition
 * @property {"wait" | "skip"} whenLate A viewer that waits keeps groups.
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

const AHEAD = { wait: 60, skip: 10 };

/**
 * Fills in the defaults of `amc play`.
 * @param {{repair?: string, latency?: number, ahead?: number, rendition?: number | null, whenLate?: string}} wishes
 * @returns {Viewer}
 */
export function viewerOf({ repair = "auto", latency = 0.1, ahead, rendition = null, whenLate }) {
  const mode = MODES.get(repair);
  if (!mode) throw new Error(`repair must be one of ${[...MODES.keys()].join(", ")}`);
  const canWait = mode.isBuffered && ahead !== 0;
  const policy = whenLate ?? (canWait ? "wait" : "skip");
  if (policy !== "wait" && policy !== "skip") throw new Error("when-late must be wait or skip");
  if (policy === "wait" && !canWait) throw new Error("when-late can be wait only if repair is auto and ahead is above 0");
  return { repair, mode, latency, rendition, whenLate: policy, ahead: ahead ?? (mode.isBuffered ? AHEAD[policy] : 0) };
}
