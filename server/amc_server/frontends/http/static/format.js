// Figures as the dashboard words them.

const orDash = (show) => (value) => (value == null ? "–" : show(value));

export const count = orDash((value) => Math.round(value).toLocaleString("en"));
export const percent = orDash((value) => `${(100 * value).toFixed(1)}%`);
export const milliseconds = orDash((value) => `${count(1000 * value)} ms`);
export const seconds = orDash((value) => `${value.toFixed(1)} s`);
export const decibels = orDash((value) => `${value.toFixed(1)} dB`);
export const bitrate = orDash((value) =>
  value < 999_500 ? `${count(value / 1e3)} kbit/s` : `${(value / 1e6).toFixed(2)} Mbit/s`);

export function clock(seconds) {
  const whole = Math.floor(seconds);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

export const repairName = (mode) => ({ none: "No repair", amc1: "AMC-1", amc2: "AMC-2", amc: "AMC", auto: "Auto", resend: "Resend", replay: "Replay", keyframe: "Key picture", fec: "Parity", switch: "SP/SI", feedback1: "Feedback 1", feedback2: "Feedback 2", feedback3: "Feedback 3" })[mode] ?? mode;
export const protocolName = (name) => ({ native: "amc play", rtsp: "RTSP", webrtc: "WebRTC" })[name] ?? name;
export const repairColour = (mode) => (mode === "none" ? "plain" : "healed");

/** The text and the tone of a session's badge. */
export function stateBadge({ state, isLinkSlow }) {
  if (state === "playing" && isLinkSlow) return ["Link too slow", "warn"];
  return [state[0].toUpperCase() + state.slice(1), { playing: "good", paused: "warn" }[state]];
}

/** A session's figures: label, key in the API, wording, and what it means. */
export const FIGURES = [
  ["Bit rate", "bitrate", bitrate, "Payload sent over the last second"],
  ["Loss", "fractionLost", percent, "Packets lost over the last two seconds"],
  ["Round trip", "roundTripTime", milliseconds, "From the viewer's reports"],
  ["NACKs", "nackCount", count, "Loss reports received"],
  ["Replaced", "macroblocksReplaced", count, "Alternative macroblocks sent"],
  ["Overhead", "overhead", percent, "Bytes added to the default stream"],
  ["Time to heal", "timeToHeal", milliseconds, "From a damaged picture to the first that avoids its damage"],
];

export function playCommand(name) {
  const [root, path] = [new URL(".", location).href, encodeURIComponent(name)].map((part) => part.replaceAll("'", "%27"));
  return `amc play '${root}titles/${path}' -o - | ffplay -`;
}
