// One title's page: a player, its facts, and its addresses.

import "../player/amc-player.js";
import { addresses } from "./addresses.js";
import { element, emptyState, setText, tiles } from "./dom.js";
import { deleteButton, entriesOf, preparation, removal } from "./entries.js";
import { bitrate, bytes, clock, sentence } from "./format.js";
import { facts } from "./server.js";

const FACTS = [
  ["Length", "duration", clock],
  ["Frame rate", "fps", (fps) => `${+fps.toFixed(2)} fps`],
  ["Profile", "profile", sentence],
  ["Level", "level", (level) => level.toFixed(1)],
  ["Sound", "soundBytes", (size) => (size ? "Opus" : "None")],
  ["File", "fileBytes", bytes],
];

function ladder(renditions) {
  const rung = ({ width, height, bitrate: rate }, index) =>
    element("li", element("span.quiet", String(index)), element("span", `${width}×${height}`), element("strong", bitrate(rate)));
  return element("div", element("h3", "Renditions"), element("ol.ladder", ...renditions.map(rung)));
}

/** A title that appears while the user is busy elsewhere on the page leaves the focus alone. */
function focusIfUnclaimed(player) {
  if (document.activeElement === document.body) player.focus({ preventScroll: true });
}

function playable(title, autoplay) {
  const player = element("amc-player");
  player.toggleAttribute("autoplay", autoplay);
  player.setAttribute("src", `titles/${encodeURIComponent(title.name)}`);
  // The keys should work at once, but the player is not on the page yet.
  queueMicrotask(() => focusIfUnclaimed(player));
  const figures = tiles(FACTS);
  figures.update(title);
  const session = element("a.quiet", { hidden: true }, "This session's charts ↗");
  player.addEventListener("session", () => {
    Object.assign(session, { href: `#/sessions/${player.sessionId}`, target: "_blank", hidden: !(facts.isOperator && player.sessionId) });
  });
  const side = element(".card.padded.spread", figures.node, ladder(title.renditions), session);
  return [element(".wide-and-narrow.theatre", element(".card.stage", player), side), addresses(title.name)];
}

function contentFor({ title, video }, autoplay) {
  if (title?.error) return [emptyState("This title cannot be played", element("p.error", sentence(title.error)))];
  if (title) return playable(title, autoplay);
  if (video) return [emptyState("There is no title yet", element("p.quiet", `It appears here once ${video.file} is prepared.`))];
  return [emptyState("There is no such title", element("p.quiet", "It was deleted or renamed, or is not ready yet."))];
}

export function titlePage(name, { autoplay }) {
  let entry = { name, title: null, video: null };
  let shown;
  const progress = preparation(name);
  const remove = deleteButton(() => entry, () => location.assign("#/"));
  const content = element("section");
  const heading = element(".heading", element("h1", name), element(".row", progress.retry, remove));
  document.title = `${name} · amcstream`;

  function update(state) {
    entry = entriesOf(state).find((one) => one.name === name) ?? { name };
    progress.update(entry.video);
    setText(remove, removal(entry));
    remove.hidden = !facts.isOperator || !(entry.title || (entry.video && entry.video.state !== "deleted"));
    const wanted = JSON.stringify(entry.title ?? Boolean(entry.video));
    if (wanted !== shown) content.replaceChildren(...contentFor(entry, autoplay));
    shown = wanted;
  }

  const back = element("p", element("a.quiet", { href: "#/" }, "← All titles"));
  return { nodes: [element("section", back, heading, progress.node, content)], update };
}
