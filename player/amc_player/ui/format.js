// Figures in words.

/** Like 1:05, or 1:02:05. @param {number} seconds */
export function clockTime(seconds) {
  const whole = Math.floor(seconds || 0);
  const parts = whole < 3600 ? [whole / 60, whole % 60] : [whole / 3600, (whole / 60) % 60, whole % 60];
  return parts.map((part, index) => `${Math.floor(part)}`.padStart(index ? 2 : 1, "0")).join(":");
}

/** @param {number} bits A second. */
export function bitRate(bits) {
  return bits < 1e6 ? `${Math.round(bits / 1e3)} kbit/s` : `${(bits / 1e6).toFixed(1)} Mbit/s`;
}

/** @param {import("../wire/messages.js").SessionStats} stats @returns {[string, string][]} */
export function sessionFigures(stats) {
  const { roundTripTime, availableOutgoingBitrate: capacity } = stats;
  return [
    ["Repair", stats.repair],
    ["Bit rate", bitRate(stats.bitrate)],
    ["Capacity", capacity ? bitRate(capacity) : "–"],
    ["Sent ahead", `${stats.ahead.toFixed(1)} s`],
    ["Round trip", roundTripTime === null ? "–" : `${Math.round(1000 * roundTripTime)} ms`],
    ["Packet loss", `${(100 * stats.fractionLost).toFixed(1)}%`],
    ["Packets resent", `${stats.retransmittedPacketsSent}`],
    ["Macroblocks replaced", `${stats.macroblocksReplaced}`],
  ];
}
