// Routing. A page is `{nodes, update(state), watched(), map(event), preview(event)}`.

import { setBadge } from "./dom.js";
import { overviewPage } from "./overview.js";
import { LiveUpdates } from "./server.js";
import { sessionPage } from "./session.js";
import { watchPage } from "./watch.js";

const main = document.getElementById("page");
let page;
let state;

function showConnection(online) {
  setBadge(document.getElementById("status"), online ? "Live" : "Offline", online ? "good" : "bad");
  document.getElementById("offline").hidden = online;
  document.body.classList.toggle("offline", !online);
  main.inert = !online;
}

function refresh() {
  if (!state) return;
  page.update(state);
  if (!page.nodes[0].isConnected) main.replaceChildren(...page.nodes);
  updates.watch(page.watched());
}

function pageFor(hash, leaving) {
  const id = hash.match(/^#\/sessions\/(\w+)$/)?.[1];
  const name = hash.startsWith("#/watch/") && new URLSearchParams(`name=${hash.slice(8)}`).get("name");
  if (id) return sessionPage(id, leaving);
  return name ? watchPage(name, leaving) : overviewPage(leaving);
}

function route() {
  page?.leaving.abort();
  const leaving = new AbortController();
  page = { ...pageFor(location.hash, leaving.signal), leaving };
  scrollTo(0, 0);
  refresh();
}

const updates = new LiveUpdates({
  state(latest) {
    state = latest;
    showConnection(true);
    refresh();
  },
  map: (event) => page.map(event),
  preview: (event) => page.preview(event),
  offline: () => showConnection(false),
});

addEventListener("hashchange", route);
route();
