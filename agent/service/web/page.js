// Every string from the agent goes through textContent, so none can become markup.
"use strict";

const PERIOD_MS = 250;
const PATIENCE_MS = 5000;
const SILENT_S = 10; // of a measurement, before the page mentions it

const byId = (id) => document.getElementById(id);
const rounded = (value) => String(Number(value.toPrecision(3)));

function write(element, text) {
  if (element.textContent !== String(text)) element.textContent = text; // or a selection would be lost
}

function list(element, lines) {
  while (element.children.length > lines.length) element.lastChild.remove();
  lines.forEach((line, at) => write(element.children[at] ?? element.appendChild(document.createElement("li")), line));
}

function draw(svg, tag, attributes, text = "") {
  const shape = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
}

// From a tenth of the tolerance to a thousand times it, on a logarithmic scale.
function plotHistory(svg, { history, tolerance_nm: tolerance }, state) {
  svg.replaceChildren();
  if (!(tolerance > 0)) return;
  const [left, right, top, bottom] = [44, 314, 6, 104];
  const first = history.length && history[0][0] > 10 ? history[0][0] : 0;
  const last = Math.max(first + 10, state.frames - 1);
  const x = (frame) => left + ((right - left) * (frame - first)) / (last - first);
  const y = (nm) => bottom - ((bottom - top) * Math.log10(Math.min(Math.max((10 * nm) / tolerance, 1), 1e4))) / 4;
  draw(svg, "rect", { class: "tolerance", x: left, y: y(tolerance), width: right - left, height: bottom - y(tolerance) });
  for (const nm of [0.1, 1, 10, 100, 1000].map((factor) => factor * tolerance)) {
    draw(svg, "path", { class: "rule", d: `M${left},${y(nm)}H${right}` });
    draw(svg, "text", { x: left - 4, y: y(nm) + 3, "text-anchor": "end" }, rounded(nm));
  }
  draw(svg, "text", { x: left, y: 117 }, first);
  draw(svg, "text", { x: right, y: 117, "text-anchor": "end" }, `frame ${last}`);
  for (const frame of state.corrected_after.filter((frame) => frame >= first)) {
    draw(svg, "path", { class: "correction", d: `M${x(Math.min(frame + 0.5, last))},${top}V${bottom}` });
  }
  const known = history.filter((point) => point.every(Number.isFinite));
  const edge = (sign) => known.map(([frame, off, margin]) => `${x(frame)},${y(off + sign * margin)}`);
  draw(svg, "polygon", { class: "band", points: [...edge(1), ...edge(-1).reverse()].join(" ") });
  draw(svg, "polyline", { class: "trace", points: edge(0).join(" ") });
  for (const [frame, off] of known.slice(-1)) draw(svg, "circle", { class: "tilt", cx: x(frame), cy: y(off), r: 2.5 });
}

// On the camera's axes, so y runs down as in the frame.
function plotTilts(svg, tilts) {
  svg.replaceChildren();
  const reach = Math.max(1, Math.ceil(Math.max(0, ...tilts.map(([x, y]) => Math.hypot(x, y))) - 0.01));
  draw(svg, "path", { class: "rule", d: "M-108,0H108M0,-108V108" });
  for (const r of [50, 100]) draw(svg, "circle", { class: "rule", r });
  draw(svg, "text", { x: 76, y: -76 }, `${reach} mrad`);
  draw(svg, "text", { x: 111, y: 3 }, "x");
  draw(svg, "text", { x: -2, y: 116 }, "y");
  tilts.forEach(([x, y, flagged], at) => {
    const [cx, cy] = [(100 * x) / reach, (100 * y) / reach];
    if (flagged) draw(svg, "path", { class: "flagged", d: `M${cx - 3},${cy - 3}l6,6m0,-6l-6,6` });
    else draw(svg, "circle", { class: "tilt", cx, cy, r: 2.2 });
    if (at === tilts.length - 1) draw(svg, "circle", { class: "trace", cx, cy, r: 6 });
  });
}

function showAberration(aberration, at, state) {
  const cards = byId("aberrations");
  const card = cards.children[at] ?? cards.appendChild(byId("card").content.firstElementChild.cloneNode(true));
  const { off_nm: off, tolerance_nm: tolerance } = aberration;
  card.className = `card ${aberration.standing}`;
  for (const field of ["name", "standing", "estimate", "share"]) write(card.querySelector(`.${field}`), aberration[field]);
  const offBy = off === null ? "" : `Off by ${off.toFixed(off < 100 ? 1 : 0)} nm. `;
  write(card.querySelector(".off"), offBy + (tolerance === null ? "" : `Tolerance ${tolerance} nm.`));
  plotHistory(card.querySelector("svg"), aberration, state);
}

function showAbsence(text, stale) {
  write(byId("absence"), text);
  byId("absence").hidden = !text;
  byId("verdict").classList.toggle("stale", stale);
  document.querySelector("main").classList.toggle("stale", stale);
}

let shown = null;
let heard = null;

async function refreshState() {
  try {
    const state = await (await ask("state")).json();
    [shown, heard] = [state, new Date()];
  } catch {
    const since = heard ? ` This is how things stood at ${heard.toLocaleTimeString()}.` : "";
    showAbsence(`tiltloop has ended or does not answer.${since} This page updates when it is back.`, !!shown?.measuring);
    document.title = "Not connected · tiltloop";
    return;
  }
  const state = shown;
  document.title = [state.heading, state.microscope, "tiltloop"].filter(Boolean).join(" · ");
  byId("verdict").className = state.tone;
  const silent = state.measuring && state.silent_s > SILENT_S;
  const silence = silent ? `Nothing has happened for ${Math.round(state.silent_s)} s` : "";
  showAbsence(state.absence || silence, !!state.absence && state.measuring);
  for (const id of ["microscope", "heading", "message", "flag_count", "correction_count"]) write(byId(id), state[id]);
  for (const id of ["facts", "flags", "corrections", "notices"]) list(byId(id), state[id]);
  state.aberrations.forEach((aberration, at) => showAberration(aberration, at, state));
  plotTilts(byId("tilts"), state.tilts);
}

let previewId = "";

async function refreshPictures() {
  const answer = await ask(`preview?have=${encodeURIComponent(previewId)}`);
  if (answer.status !== 200) return;
  const preview = await answer.json();
  previewId = preview?.id ?? "";
  for (const id of ["frame", "spectrum", "contrast"]) {
    if (preview?.[id]) byId(id).src = `data:image/jpeg;base64,${preview[id]}`;
    byId(id).hidden = !preview?.[id];
  }
  write(byId("contrast_frame"), preview?.contrast ? `Frame ${preview.contrast_frame}.` : "");
}

function ask(path) {
  return fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
}

// One request at a time, so a slow link only lowers the rate.
async function repeat(refresh) {
  for (;;) {
    await refresh().catch(console.debug);
    await new Promise((resume) => setTimeout(resume, PERIOD_MS));
  }
}

repeat(refreshState);
repeat(async () => document.hidden || refreshPictures());
