"use strict";
const grid = JSON.parse(document.getElementById("data").textContent);
const flows = atob(grid.flows);
const layers = grid.layers.map((layer) => ({ ...layer, levels: atob(layer.levels) }));
const details = Object.fromEntries(Object.entries(grid.details).map(([name, own]) => [name, { ...own, codes: atob(own.codes) }]));
const detailed = new Map(grid.detailed.map((bus, column) => [bus, column]));
const reading = document.getElementById("reading");
const marginal = document.getElementById("marginal");
const svg = document.getElementById("map");
const slider = document.getElementById("slider");
const TOP = 62, NO_POWER = 63, BAND = 64, UNKNOWN = 65535, FULL = 2 ** (grid.bits - 1) - 1;
const radius = Math.min(0.018, Math.max(0.004, 0.11 / Math.sqrt(grid.names.length)));

function add(parent, tag, attributes) {
  const element = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return parent.appendChild(element);
}

// A branch's flow as a signed share of its peak.
function flowAt(at) {
  const bit = at * grid.bits, pair = (flows.charCodeAt(bit >> 3) << 8) | flows.charCodeAt((bit >> 3) + 1);
  return (((pair >> (16 - grid.bits - (bit & 7))) & (2 * FULL + 1)) - FULL) / FULL;
}

// A bus's true value as text; null if it has none.
function detail(name, step, column) {
  const { codes, first, decimals } = details[name], at = 2 * (step * detailed.size + column);
  const code = (codes.charCodeAt(at) << 8) | codes.charCodeAt(at + 1);
  if (code === UNKNOWN) return null;
  const digits = { maximumFractionDigits: name === "load" ? 1 : 4 };
  return ((first[column] + code) / 10 ** decimals[column]).toLocaleString("en-GB", digits);
}

// Where the page has no room for a bus's true value, the range that its colour stands for.
function valueOf(bus, step, level, { low, high }) {
  if (level === NO_POWER) return "no power";
  if (detailed.has(bus)) {
    const [value, cap, load] = [marginal?.checked ? "marginal" : "intensity", "cap", "load"].map((name) => detail(name, step, detailed.get(bus)));
    return `${value} t/MWh${marginal?.checked ? " at the margin" : ""}${cap ? `, cap ${cap}` : ""}, load ${load} MW`;
  }
  const edge = (side, round) => (round(1000 * (low + ((high - low) * (level + side / 2)) / TOP)) / 1000).toFixed(3);
  const [from, to] = [edge(-1, Math.floor), edge(1, Math.ceil)];
  return `${level === 0 ? `at most ${to}` : level === TOP ? `at least ${from}` : `${from} to ${to}`} t/MWh`;
}

let chosen = null;
const reach = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0.1) + 0.07;
svg.setAttribute("viewBox", [-reach(grid.x), -reach(grid.y), 2 * reach(grid.x), 2 * reach(grid.y)].join(" "));

const branches = grid.start.map((start, at) => {
  const [x, y] = [grid.x[start], grid.y[start]], [dx, dy] = [grid.x[grid.end[at]] - x, grid.y[grid.end[at]] - y];
  return { x, y, dx, dy, wire: add(svg, "path", { d: `M${x} ${y}l${dx} ${dy}`, stroke: "#b8b8b8" }) };
});
const arrows = add(svg, "path", { id: "arrows", fill: "#444" });
for (const { bus, colour, carriers } of grid.plants) {
  const d = `M${grid.x[bus] - 1.5 * radius} ${grid.y[bus] - 2 * radius}l${0.8 * radius} ${1.4 * radius}h${-1.6 * radius}z`;
  const mark = add(svg, "path", { class: "plant", d, fill: colour, stroke: "#333", "stroke-width": radius / 14 });
  add(mark, "title", {}).textContent = `Plants at ${grid.names[bus]}: ${carriers}`;
}
const buses = grid.names.map((name, at) => {
  const dot = add(svg, "circle", { cx: grid.x[at], cy: grid.y[at], r: radius, tabindex: 0 });
  for (const event of ["pointerenter", "click", "focus"]) {
    dot.addEventListener(event, () => {
      chosen = dot;
      reading.textContent = dot.textContent;
    });
  }
  if (grid.names.length <= 60) {
    const atEdge = grid.x[at] > 0.9 * Math.max(...grid.x) && name.length > 3; // where a name would be cut off
    const place = atEdge
      ? { x: grid.x[at] + radius, y: grid.y[at] + radius + 0.024, "text-anchor": "end" }
      : { x: grid.x[at] + 1.1 * radius, y: grid.y[at] - radius };
    add(svg, "text", { ...place, "font-size": 0.02 }).textContent = name;
  }
  return { dot, tip: add(dot, "title", {}) };
});

function arrow({ x, y, dx, dy }, direction) {
  const length = Math.hypot(dx, dy);
  if (!direction || length < 3 * radius) return "";
  const [u, v] = [dx, dy].map((along) => (direction * along * radius * 0.45) / length);
  return `M${x + dx / 2 + u} ${y + dy / 2 + v}l${-2 * u - v * 0.8} ${-2 * v + u * 0.8}l${1.6 * v} ${-1.6 * u}z`;
}

function show() {
  const step = Number(slider.value);
  document.getElementById("moment").textContent = grid.labels[step];
  const { levels, colours, low, high } = layers[Number(Boolean(marginal?.checked))];
  document.getElementById("scale").style.background = `linear-gradient(to right, ${colours})`;
  document.getElementById("low").textContent = low.toFixed(2);
  document.getElementById("high").textContent = high.toFixed(2);
  const heads = branches.map((branch, at) => {
    const share = flowAt(step * branches.length + at);
    branch.wire.setAttribute("stroke-width", radius * (0.07 + Math.abs(share) * grid.peaks[at]));
    return arrow(branch, Math.sign(share));
  });
  arrows.setAttribute("d", heads.join(""));
  buses.forEach(({ dot, tip }, at) => {
    const byte = levels.charCodeAt(step * buses.length + at), level = byte % BAND;
    const [words, colour, width] = grid.rings[Math.floor(byte / BAND)];
    dot.setAttribute("fill", level === NO_POWER ? "#ddd" : colours[level]);
    dot.setAttribute("stroke", colour);
    dot.setAttribute("stroke-width", (radius * width) / 7);
    tip.textContent = `${grid.names[at]}: ${valueOf(at, step, level, { low, high })}${words && `, ${words}`}`;
  });
  if (chosen) reading.textContent = chosen.textContent;
}

slider.addEventListener("input", show);
marginal?.addEventListener("change", show);
// After Back, a browser restores the slider once the scripts have run.
window.addEventListener("pageshow", () => setTimeout(show));
document.getElementById("interactive").hidden = false;
show();
