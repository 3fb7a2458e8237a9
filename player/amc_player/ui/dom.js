// Building the shadow tree. Strings only ever become text, so no name can turn into markup.

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Partial<HTMLElementTagNameMap[K]>} properties
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Outlines on a grid of 24.
const SPEAKER = "M4 9.5v5h3.5l4.5 4v-13l-4.5 4z";
const ICONS = {
  play: "M8 5v14l11-7z",
  pause: "M7 5h3v14H7zM14 5h3v14h-3z",
  again: "M5 12a7 7 0 1 0 2.3-5.2L5 9M5 4.5V9h4.5",
  sound: `${SPEAKER}M15.5 9a4 4 0 0 1 0 6M18 6.5a7.5 7.5 0 0 1 0 11`,
  muted: `${SPEAKER}M16 9.5l5 5M21 9.5l-5 5`,
  statistics: "M6 19v-6M12 19V5M18 19v-9",
  inset: "M9 19H3V5h18v5M13 14h8v5h-8z",
  enlarge: "M4 9V4h5M15 4h5v5M20 15v5h-5M9 20H4v-5",
  shrink: "M9 4v5H4M20 9h-5V4M15 20v-5h5M4 15h5v5",
};

/** A button that shows an icon, and has a label. @param {string} className @param {() => void} onclick */
export function iconButton(className, onclick) {
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.ariaHidden = "true";
  svg.append(path);
  const node = element("button", { type: "button", className, onclick }, svg);
  /** @param {keyof typeof ICONS} icon @param {string} label */
  function show(icon, label) {
    path.setAttribute("d", ICONS[icon]);
    node.ariaLabel = node.title = label;
    node.dataset.icon = icon;
  }
  return { node, show };
}

/** A screen reader repeats a live region whenever it is written. @param {Element} node @param {string} text */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}
