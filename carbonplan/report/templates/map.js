"use strict";
const grid = JSON.parse(document.getElementById("data").textContent);
const [forward, backward] = [grid.forward, grid.backward].map(atob);
const layers = [grid, grid.marginal].map((layer) => layer && { ...layer, levels: atob(layer.levels) });
const marginal = document.getElementById("marginal");
const svg = document.getElementById("map");
const slider = document.getElementById("slider");
const NO_POWER = 127, OVER_CAP = 128, TOP = grid.colours.length - 1;
const radius = Math.min(0.018, Math.max(0.004, 0.11 / Math.sqrt(grid.names.length)));

function add(parent, tag, attributes) {
  const element = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return parent.appendChild(element);
}

const bit = (bytes, at) => (bytes.charCodeAt(at >> 3) >> (7 - (at & 7))) & 1;
const reach = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0.1) + 0.09;
svg.setAttribute("viewBox", [-reach(grid.x), -reach(grid.y), 2 * reach(grid.x), 2 * reach(grid.y)].join(" "));

const branches = grid.start.map((start, at) => {
  const end = grid.end[at];
  return { x: grid.x[start], y: grid.y[start], dx: grid.x[end] - grid.x[start], dy: grid.y[end] - grid.y[start] };
});
const wires = branches.map(({ x, y, dx, dy }) => `M${x} ${y}l${dx} ${dy}`).join("");
add(svg, "path", { d: wires, stroke: "#b0b0b0", "stroke-width": radius / 6 });
const arrows = add(svg, "path", { id: "arrows", fill: "#444" });
const buses = grid.names.map((name, at) => {
  const dot = add(svg, "circle", { cx: grid.x[at], cy: grid.y[at], r: radius });
  if (grid.names.length <= 60) {
    const inward = grid.x[at] > 0.9 * Math.max(...grid.x) ? -1 : 1; // a name at the right edge would be cut off
    const place = { x: grid.x[at] + inward * radius, y: grid.y[at] - radius, "text-anchor": inward < 0 ? "end" : "start" };
    add(svg, "text", { ...place, "font-size": 0.02 }).textContent = name;
  }
  return { dot, tip: add(dot, "title", {}) };
});

function arrow({ x, y, dx, dy }, direction) {
  const length = Math.hypot(dx, dy);
  if (!direction || length < 3 * radius) return "";
  const [u, v] = [dx, dy].map((along) => (direction * along * radius * 0.6) / length);
  return `M${x + dx / 2 + u} ${y + dy / 2 + v}l${-2 * u - v * 0.8} ${-2 * v + u * 0.8}l${1.6 * v} ${-1.6 * u}z`;
}

function show() {
  const step = Number(slider.value), first = step * branches.length;
  document.getElementById("moment").textContent = grid.labels[step];
  const { levels, colours, low, high } = layers[Number(Boolean(marginal?.checked))];
  document.getElementById("scale").style.background = `linear-gradient(to right, ${colours})`;
  document.getElementById("low").textContent = low.toFixed(2);
  document.getElementById("high").textContent = high.toFixed(2);
  const heads = branches.map((branch, at) => arrow(branch, bit(forward, first + at) - bit(backward, first + at)));
  arrows.setAttribute("d", heads.join(""));
  buses.forEach(({ dot, tip }, at) => {
    const byte = levels.charCodeAt(step * buses.length + at), level = byte % OVER_CAP, over = byte >= OVER_CAP;
    const clipped = marginal?.checked && level % TOP === 0;
    const value = `${clipped ? "at or beyond" : "about"} ${(low + ((high - low) * level) / TOP).toFixed(2)} t/MWh`;
    dot.setAttribute("fill", level === NO_POWER ? "#fff" : colours[level]);
    dot.setAttribute("stroke", over ? "#d55e00" : "#333");
    dot.setAttribute("stroke-width", radius / (over ? 2 : 12));
    tip.textContent = `${grid.names[at]}: ${level === NO_POWER ? "no power" : value}${over ? ", over its cap" : ""}`;
  });
}

slider.addEventListener("input", show);
marginal?.addEventListener("change", show);
show();
