// A constructed sheet needs no request, and no leave from the embedding page's content security policy.

export const STYLE = new CSSStyleSheet();
STYLE.replaceSync(`
:host { display: block; position: relative; background: #000; overflow: hidden; }
:host([hidden]), [hidden] { display: none !important; }
* { box-sizing: border-box; margin: 0; }
/* The shape only asks for a height, and the frame fills what the page then gives.
   Inside a query container, Chromium can miss a change of shape. */
.shape { aspect-ratio: 16 / 9; }
.frame {
  --accent: var(--amc-accent, #35cdb9); --veil: rgb(10 14 20 / 0.8);
  position: absolute; inset: 0; border-radius: inherit; container-type: inline-size; color: #fff; color-scheme: dark;
  font: 13px/1.4 system-ui, sans-serif; font-variant-numeric: tabular-nums; -webkit-tap-highlight-color: transparent;
}
.screen, .screen > *, .poster > *, .centre { position: absolute; inset: 0; width: 100%; height: 100%; object-fit: contain; }
.screen { touch-action: manipulation; }
.screen > * { background: #000; }
.failed .screen { opacity: 0.3; }
.idle .screen { cursor: none; }
:focus-visible { outline: 2px solid var(--accent); outline-offset: -2px; }
/* The picture would cover the element's own outline. The ring also stands in for that of a control that has faded. */
:host(:focus-visible) { outline: none; }
:host(:focus-visible) .frame::after, .idle:has(:focus-visible)::after {
  content: ""; position: absolute; inset: 0; pointer-events: none;
  border: 3px solid var(--accent); border-radius: inherit; box-shadow: inset 0 0 0 1px #000;
}
:host(:fullscreen) .frame.idle::after { content: none; }

button { display: grid; place-items: center; flex: none; width: 40px; height: 40px; padding: 0; border: 0; border-radius: 8px; background: none; color: inherit; cursor: pointer; }
button:disabled { opacity: 0.4; cursor: default; }
@media (hover: hover) { :where(button:enabled, .menu):hover { background: rgb(255 255 255 / 0.16); } }
button[aria-pressed="true"] { color: var(--accent); }
svg { width: 22px; fill: none; stroke: currentColor; stroke-width: 2; stroke-linecap: round; stroke-linejoin: round; }
[data-icon="play"] svg, [data-icon="pause"] svg { fill: currentColor; }

.centre { display: flex; flex-direction: column; align-items: center; justify-content: center; gap: 12px; padding: 16px; pointer-events: none; }
.failed .centre { padding-bottom: 56px; }
.start { width: 64px; height: 64px; border-radius: 50%; background: var(--veil); pointer-events: auto; }
.start:hover { background: var(--accent); color: #000; }
.start svg { width: 32px; }
.error { font-size: 15px; text-align: center; overflow-wrap: anywhere; }
.wait { padding: 2px 10px; border-radius: 8px; background: var(--veil); }
.error:empty, .wait:empty { position: absolute; padding: 0; }
.spinner { display: none; width: 48px; height: 48px; border: 4px solid var(--veil); border-top-color: #fff; border-radius: 50%; }
.waiting .spinner { display: block; animation: turn 0.9s linear infinite, appear 0.4s step-end; }
@keyframes turn { to { rotate: 1turn; } }
@keyframes appear { from { opacity: 0; } }

.notice, dl { position: absolute; top: 10px; max-width: calc(100% - 20px); padding: 6px 10px; border-radius: 8px; background: var(--veil); }
.notice { left: 10px; pointer-events: none; }
.notice:empty { padding: 0; }
dl { right: 10px; display: grid; grid-template-columns: auto auto; gap: 0 16px; max-height: calc(100% - 76px); overflow: auto; font-size: 12px; }
.idle dl { max-height: calc(100% - 20px); }
dt { color: #b9c3d1; }
dd { text-align: right; }

.bar { position: absolute; inset: auto 0 0; padding: 24px 8px 2px; background: linear-gradient(transparent, rgb(0 0 0 / 0.8)); pointer-events: none; }
.bar > * { pointer-events: auto; }
.bar, .notice { transition: opacity 0.25s; }
.idle :is(.bar, .notice) { opacity: 0; }
.idle .bar > * { pointer-events: none; }
.row, .buttons { display: flex; align-items: center; justify-content: space-between; gap: 2px; }
.time { margin-left: 8px; white-space: nowrap; }
.menu { position: relative; display: grid; place-items: center; min-width: 40px; height: 40px; padding: 0 6px; border-radius: 8px; font-weight: 600; }
select { position: absolute; inset: 0; width: 100%; appearance: none; border: 0; border-radius: inherit; background: none; color: transparent; font: 14px system-ui, sans-serif; cursor: pointer; }
option { background: #161c25; color: #fff; }

input {
  --filled: 0%; --buffered: none; --loaded: #ffffff80; appearance: none; height: 20px; cursor: pointer;
  background: center / 100% 4px no-repeat;
  background-image: linear-gradient(to right, var(--accent) var(--filled), transparent 0), var(--buffered), linear-gradient(#ffffff45 0 0);
}
input::-webkit-slider-thumb { appearance: none; width: 12px; height: 12px; border-radius: 50%; background: #fff; }
input::-moz-range-thumb { width: 12px; height: 12px; border: 0; border-radius: 50%; background: #fff; }
.seek { display: block; width: calc(100% - 16px); margin: 0 8px -4px; }
.volume { width: 72px; }

@container (width < 540px) {
  .row, .buttons { gap: 0; }
  .volume, .notice:has(+ dl:not([hidden])) { display: none; }
  .bar { padding-inline: 2px; }
  .time { position: absolute; left: 2px; top: 10px; text-shadow: 0 0 3px #000, 0 0 3px #000; pointer-events: none; }
  .centre { gap: 4px; padding-bottom: 48px; }
  .start { width: 48px; height: 48px; }
  .start svg { width: 24px; }
  .error { font-size: 13px; }
}
@container (width < 300px) {
  .buttons, .row button, .menu { flex: 0 1 auto; min-width: 0; }
  .menu { width: 40px; padding: 0; font-size: 12px; }
}
@media (prefers-reduced-motion) { .waiting .spinner { animation-duration: 3s, 0.4s; } }
`);
