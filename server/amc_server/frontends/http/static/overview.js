// The front page: the comparison, the sessions and the titles.

import { comparison } from "./compare.js";
import { element, emptyState, keyedList, setBadge, setText, toast } from "./dom.js";
import { FIGURES, bitrate, clock, playCommand, protocolName, repairName, stateBadge } from "./format.js";

function sessionRow({ id, title, repair, protocol }) {
  const href = `#/sessions/${id}`;
  const state = element("span.badge");
  const cell = (label, ...content) => element("td", { dataset: { label } }, ...content);
  const cells = FIGURES.map(([label]) => cell(label));
  const node = element("tr", { onclick: () => location.assign(href), dataset: { repair } },
    element("td", element("a", { href }, title, element("small", `${protocolName(protocol)} · ${id}`))),
    cell("Repair", repairName(repair)), cell("State", state), ...cells);

  function update(session) {
    setBadge(state, ...stateBadge(session));
    FIGURES.forEach(([, name, show], index) => setText(cells[index], show(session[name])));
  }
  return { node, update };
}

function sessionsSection() {
  const head = element("tr",
    ...["Title", "Repair", "State"].map((label) => element("th", label)),
    ...FIGURES.map(([label, , , title]) => element("th", { title }, label)));
  const body = element("tbody");
  const table = element(".card", element("table", element("thead", head), body));
  const showRows = keyedList(body, ({ id }) => id, sessionRow);
  const command = element("code");
  const empty = emptyState("Nobody is watching", element("p.quiet", "A session appears here when a viewer starts."), command);

  function update({ sessions, titles }) {
    showRows(sessions);
    table.hidden = !sessions.length;
    empty.hidden = !table.hidden;
    const playable = titles.find(({ error }) => !error);
    command.hidden = !playable;
    if (playable) setText(command, playCommand(playable.name));
  }
  return { node: element("section", { id: "sessions" }, element("h2", "Sessions"), table, empty), update };
}

async function copyCommand(name) {
  try {
    await navigator.clipboard.writeText(playCommand(name));
    toast("Copied. Paste it into a terminal.");
  } catch {
    prompt("Copy this into a terminal:", playCommand(name));
  }
}

function titleCard({ name, error, width, height, fps, duration, fileBytes, bitrate: rate }) {
  const card = (still, ...details) => element("article.card", element(".screen", still), element(".padded", element("h3", name), ...details));
  if (error) return { node: card(element("p", "Cannot be played"), element("p.error", error[0].toUpperCase() + error.slice(1))) };
  const poster = element("img", { alt: "", loading: "lazy", src: `api/titles/${encodeURIComponent(name)}/poster?${fileBytes}` });
  poster.onerror = () => poster.replaceWith(element("p", "No poster"));
  const facts = `${width}×${height} · ${+fps.toFixed(2)} fps · ${clock(duration)} · ${bitrate(rate)}`;
  const play = element("button.primary", { onclick: () => location.assign(`#/watch/${encodeURIComponent(name)}`) }, "Play");
  const copy = element("button", { onclick: () => copyCommand(name) }, "Copy command");
  return { node: card(poster, element("p.quiet", facts), element(".row", play, copy)) };
}

function titlesSection() {
  const grid = element(".titles");
  const showCards = keyedList(grid, JSON.stringify, titleCard);
  const empty = emptyState("No titles yet",
    element("p.quiet", "Prepare a video into the server's folder, and it appears here."),
    element("code", "amc prepare VIDEO -o FOLDER"));

  function update({ titles }) {
    showCards(titles);
    grid.hidden = !titles.length;
    empty.hidden = !grid.hidden;
  }
  return { node: element("section", { id: "titles" }, element("h2", "Titles"), grid, empty), update };
}

export function overviewPage(leaving) {
  const compare = comparison(leaving);
  const sections = [compare, sessionsSection(), titlesSection()];
  document.title = "amcstream";
  return {
    ...compare,
    nodes: sections.map(({ node }) => node),
    update: (state) => sections.forEach((section) => section.update(state)),
  };
}
