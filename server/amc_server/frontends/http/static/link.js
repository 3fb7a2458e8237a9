// The controls of the lossy proxy.

import { element, setText } from "./dom.js";
import { count, milliseconds, percent } from "./format.js";
import { act } from "./server.js";

const SLIDERS = [
  { name: "loss", label: "Packet loss", min: 0, max: 0.3, step: 0.005, show: percent },
  { name: "burst", label: "Mean burst", min: 1, max: 10, step: 1, show: (n) => (n > 1 ? `${n} packets` : "none") },
  { name: "delay", label: "Delay each way", min: 0, max: 0.3, step: 0.005, show: milliseconds },
];
// An update that was under way when the user moved a slider must not move it back.
const SETTLING_MS = 1500;

function slider({ name, label, show, ...limits }) {
  const output = element("output");
  const input = element("input", { type: "range", name, ...limits });
  let touched = -Infinity;
  input.oninput = () => {
    touched = performance.now();
    setText(output, show(input.valueAsNumber));
  };
  input.onchange = () => {
    const isIndependent = name === "burst" && input.valueAsNumber === 1;
    act("PATCH", "api/link", { [name]: isIndependent ? null : input.valueAsNumber });
  };
  function update(settings) {
    if (performance.now() - touched < SETTLING_MS || input.matches(":active")) return;
    input.value = settings[name] ?? 1;
    setText(output, show(settings[name] ?? 1));
  }
  return { node: element("label.slider", label, output, input), update };
}

export function linkControls() {
  const sliders = SLIDERS.map(slider);
  const note = element("span");
  const burst = element("button.primary", { onclick: () => act("POST", "api/link/burst") }, "Drop a burst now");
  const fields = element("fieldset", ...sliders.map(({ node }) => node), burst);
  const node = element(".card.padded", { id: "link" }, element(".heading", element("h3", "The link"), note), fields);

  function update({ link, linkError }) {
    node.hidden = !link && !linkError;
    fields.disabled = !link;
    note.className = link ? "quiet" : "error";
    if (!link) return setText(note, `Unavailable: ${linkError}`);
    setText(note, `${count(link.counters.lost)} of ${count(link.counters.packets)} lost`);
    for (const one of sliders) one.update(link.settings);
  }

  return { node, update };
}
