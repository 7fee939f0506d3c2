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
  const known = history.filter((point) => point.slice(0, 3).every(Number.isFinite));
  plotBand(svg, known, x, y);
  const points = known.filter(([, , , worthAPoint]) => worthAPoint);
  draw(svg, "polyline", { class: "trace", points: points.map(([frame, off]) => `${x(frame)},${y(off)}`).join(" ") });
  for (const [frame, off] of points.slice(-1)) draw(svg, "circle", { class: "tilt", cx: x(frame), cy: y(off), r: 2.5 });
}

// Points are [place, value, margin]. One alone gets a bar.
function plotBand(svg, points, x, y) {
  const wide = points.length === 1 ? [-2, 2] : [0];
  const edge = (sign) =>
    points.flatMap(([at, value, margin]) => wide.map((dx) => `${x(at) + dx},${y(value + sign * margin)}`));
  draw(svg, "polygon", { class: "band", points: [...edge(1), ...edge(-1).reverse()].join(" ") });
}

// The scale ends at three times the tolerance, or one large first error would flatten the whole night.
function plotStops(svg, { left: sizes, found, tolerance }, night) {
  svg.replaceChildren();
  const [left, right, top, bottom] = [44, 392, 8, 122];
  const highest = Math.max(...[...sizes, ...found].map((size) => (size ? size[0] + size[1] : 0)));
  const most = (tolerance > 0 ? Math.min(Math.max(highest, 1.25 * tolerance), 3 * tolerance) : highest) || 1;
  const x = (stop) => left + 4 + ((right - left - 8) * stop) / (night.count - 1);
  const y = (size) => bottom - (bottom - top) * Math.min(Math.max(size / most, 0), 1);
  draw(svg, "rect", { class: "tolerance", x: left, y: y(tolerance), width: right - left, height: bottom - y(tolerance) });
  for (const size of [0, tolerance, most]) {
    draw(svg, "path", { class: "rule", d: `M${left},${y(size)}H${right}` });
    const label = (size === most && highest > most ? "≥" : "") + Number(size.toPrecision(2));
    draw(svg, "text", { x: left - 4, y: y(size) + 3, "text-anchor": "end" }, label);
  }
  draw(svg, "text", { x: left, y: 137 }, night.from);
  draw(svg, "text", { x: right, y: 137, "text-anchor": "end" }, night.to);
  const stretches = [[]]; // a stop with no estimate leaves a gap
  sizes.forEach((size, stop) => (size ? stretches.at(-1).push([stop, ...size]) : stretches.push([])));
  for (const points of stretches.filter((points) => points.length)) {
    plotBand(svg, points, x, y);
    draw(svg, "polyline", { class: "trace", points: points.map(([stop, size]) => `${x(stop)},${y(size)}`).join(" ") });
    if (points.length === 1) draw(svg, "circle", { class: "tilt", cx: x(points[0][0]), cy: y(points[0][1]), r: 1.5 });
  }
  const r = night.count > 100 ? 1 : 2.2;
  found.forEach((size, stop) => size && draw(svg, "circle", { class: "found", cx: x(stop), cy: y(size[0]), r }));
  for (const stop of night.failed) plotCross(svg, x(stop), bottom);
}

function plotCross(svg, x, y) {
  draw(svg, "path", { class: "flagged", d: `M${x - 3},${y - 3}l6,6m0,-6l-6,6` });
}

// The tiles cover the frame, so they take its shape.
function plotTiles(svg, weights, frame) {
  const picture = frame.hidden ? "" : frame.src;
  const [width, height] = picture && frame.naturalWidth ? [frame.naturalWidth, frame.naturalHeight] : [1, 1];
  const content = JSON.stringify([weights, width, height, previewId]);
  if (svg.content === content) return;
  svg.content = content;
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  if (picture) draw(svg, "image", { href: picture, width, height });
  weights.forEach((row, down) =>
    row.forEach((weight, across) => {
      const [wide, high] = [width / row.length, height / weights.length];
      const place = { x: across * wide, y: down * high, width: wide, height: high };
      draw(svg, "rect", { class: "unused", "shape-rendering": "crispEdges", opacity: 0.7 * (1 - weight), ...place });
    }),
  );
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
    if (flagged) plotCross(svg, cx, cy);
    else draw(svg, "circle", { class: "tilt", cx, cy, r: 2.2 });
    if (at === tilts.length - 1) draw(svg, "circle", { class: "trace", cx, cy, r: 6 });
  });
}

function showAberration(aberration, at, state) {
  const cards = byId("aberrations");
  const card = cards.children[at] ?? cards.appendChild(byId("card").content.firstElementChild.cloneNode(true));
  const { off_nm: off, tolerance_nm: tolerance } = aberration;
  card.className = `card ${aberration.standing}`;
  for (const field of ["name", "standing", "estimate", "in_words", "share"]) {
    write(card.querySelector(`.${field}`), aberration[field]);
  }
  const offBy = off === null ? "" : `Off by ${off.toFixed(off < 100 ? 1 : 0)} nm. `;
  write(card.querySelector(".off"), offBy + (tolerance === null ? "" : `Tolerance ${tolerance} nm.`));
  plotHistory(card.querySelector("svg"), aberration, state);
}

function showNext(text) {
  const steps = byId("steps");
  if (steps.source === text) return;
  steps.source = text;
  const piece = (words, at) => Object.assign(document.createElement(at % 2 ? "code" : "span"), { textContent: words });
  steps.replaceChildren(...text.split("`").map(piece));
  byId("next").hidden = !text;
}

function showAbsence(text, stale) {
  write(byId("absence"), text);
  byId("absence").hidden = !text;
  byId("verdict").classList.toggle("stale", stale);
  document.querySelector("main").classList.toggle("stale", stale || !!shown?.stale);
  const cut = stale && shown.if_cut;
  write(byId("heading"), cut ? "Contact lost" : (shown?.heading ?? "Connecting"));
  showNext(cut || (shown?.next ?? ""));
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
  for (const id of ["microscope", "message", "parts_used", "flag_count", "correction_count"]) write(byId(id), state[id]);
  for (const id of ["conclusions", "facts", "flags", "corrections", "notices"]) list(byId(id), state[id]);
  state.aberrations.forEach((aberration, at) => showAberration(aberration, at, state));
  plotTilts(byId("tilts"), state.tilts);
  byId("used").hidden = !state.parts_used;
  plotTiles(byId("tiles"), state.tile_weights, byId("frame"));
}

let stopsVersion = "";

async function refreshStops() {
  const version = shown?.stops_version;
  if (!version || version === stopsVersion) return;
  const night = await (await ask("stops")).json();
  stopsVersion = version;
  byId("night").hidden = !night;
  write(byId("stop_count"), night?.count ?? "");
  night?.plots.forEach((plot, at) => {
    const figure = byId("night").querySelectorAll("figure")[at];
    write(figure.querySelector("h2"), plot.title);
    plotStops(figure.querySelector("svg"), plot, night);
  });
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
repeat(refreshStops);
repeat(async () => document.hidden || refreshPictures());
