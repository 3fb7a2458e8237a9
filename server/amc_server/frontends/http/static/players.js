// Two players in this browser, behind the proxy: one without repair and one with it.

import "../player/amc-player.js";
import { element, keyedList, setText } from "./dom.js";
import { repairColour, repairName, repairOutcome } from "./format.js";

const LATENCY = 0.3; // seconds; the page's other work holds up datagrams, which must not count as lost

/** They need WebTransport: WebRTC would neither heal nor pass the proxy. */
export const canPlayHere = "WebTransport" in globalThis && "VideoDecoder" in globalThis;

function playerCard({ title, repair }) {
  const player = element("amc-player", { src: `titles/${encodeURIComponent(title)}` });
  for (const name of ["autoplay", "muted", "loop", "proxy", "in-step"]) player.toggleAttribute(name);
  player.setAttribute("repair", repair);
  player.setAttribute("latency", LATENCY);
  player.setAttribute("when-late", "skip"); // A player that waited would show no damage, and fall out of step.
  const name = element("a", repairName(repair));
  const cost = element("p.quiet");
  const caption = element("figcaption.heading", element("div", name, cost));
  const node = element("figure.card", { style: `--key: var(--${repairColour(repair)})`, dataset: { repair } }, player, caption);

  function update({ sessions }) {
    const session = sessions.find(({ id }) => id === player.sessionId);
    if (session) name.href = `#/sessions/${session.id}`;
    setText(cost, session ? repairOutcome(session) : "Not playing");
  }
  return { node, update };
}

/** `show` takes the viewers to match, each with its title and repair mode, and all sessions. */
export function playerPair() {
  const node = element(".pair");
  const showCards = keyedList(node, ({ title, repair }) => `${repair} ${title}`, playerCard);
  const show = (viewers, sessions) => showCards(viewers.map((viewer) => ({ ...viewer, sessions })));
  return { node, show };
}
