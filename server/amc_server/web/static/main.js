// Routing. A page is `{nodes, update(state), watched(), map(event), preview(event)}`.

import { setBadge } from "./dom.js";
import { overviewPage } from "./overview.js";
import { LiveUpdates } from "./server.js";
import { sessionPage } from "./session.js";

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

function route() {
  page?.leaving.abort();
  const leaving = new AbortController();
  const id = location.hash.match(/^#\/sessions\/(\w+)$/)?.[1];
  page = { ...(id ? sessionPage(id, leaving.signal) : overviewPage(leaving.signal)), leaving };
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
