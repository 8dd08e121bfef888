// The two charts. A point maps each outcome that it saw to [requests a second, mean latency].

import { duration, number } from "./words.js";

const MARGIN = { left: 52, right: 4, top: 12, bottom: 20 };

function add(svg, tag, attributes, text = "") {
  const node = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  svg.append(node);
}

// Draws the axes. `height` maps a value to 0..1. Returns what turns a point and a value into "x,y".
function frame(svg, span, ticks, height, name) {
  const box = svg.getBoundingClientRect();
  const right = box.width - MARGIN.right;
  const bottom = box.height - MARGIN.bottom;
  const x = (ago) => right - Math.min(ago / span, 1) * (right - MARGIN.left);
  const y = (value) => bottom - height(value) * (bottom - MARGIN.top);
  svg.replaceChildren();
  for (const tick of ticks) {
    add(svg, "line", { x1: MARGIN.left, x2: right, y1: y(tick), y2: y(tick) });
    add(svg, "text", { x: MARGIN.left - 6, y: y(tick) + 4, "text-anchor": "end" }, name(tick));
  }
  for (const [ago, anchor] of [[span, "start"], [span / 2, "middle"], [0, "end"]]) {
    const place = { x: x(ago), y: box.height - 4, "text-anchor": anchor };
    add(svg, "text", place, ago ? `${duration(ago)} ago` : "now");
  }
  return (point, value) => `${x(point.ago).toFixed(1)},${y(value).toFixed(1)}`;
}

export function drawRates(svg, points, span, outcomes) {
  const stacked = (point, layers) =>
    outcomes.slice(0, layers).reduce((sum, name) => sum + (point.outcomes[name]?.[0] ?? 0), 0);
  const most = Math.max(4, ...points.map((point) => stacked(point, outcomes.length)));
  const power = 10 ** Math.floor(Math.log10(most / 4));
  const step = power * [1, 2, 5, 10].find((factor) => 4 * factor * power >= most);
  const ticks = Array.from({ length: Math.ceil(most / step) + 1 }, (_, at) => at * step);
  const place = frame(svg, span, ticks, (value) => value / ticks.at(-1), number);
  outcomes.forEach((outcome, layer) => {
    const upper = points.map((point) => place(point, stacked(point, layer + 1)));
    const lower = points.map((point) => place(point, stacked(point, layer))).reverse();
    add(svg, "polygon", { class: `area ${outcome}`, points: [...upper, ...lower].join(" ") });
  });
}

// On a log scale, since a hit and a miss are several powers of ten apart.
export function drawLatencies(svg, points, span, outcomes) {
  const power = (value) => Math.log10(Math.max(value, 1e-6));
  const powers = points.flatMap((p) => Object.values(p.outcomes).map(([, mean]) => power(mean)));
  const low = Math.floor(Math.min(-3, ...powers));
  const high = Math.ceil(Math.max(-1, ...powers));
  const ticks = Array.from({ length: high - low + 1 }, (_, at) => Number(`1e${low + at}`));
  const place = frame(svg, span, ticks, (v) => (power(v) - low) / (high - low), duration);
  for (const outcome of outcomes) {
    const steps = points.map((point, at) => {
      if (!point.outcomes[outcome]) return "";
      const spot = place(point, point.outcomes[outcome][1]);
      return points[at - 1]?.outcomes[outcome] ? `L${spot}` : `M${spot}h0`;
    });
    add(svg, "path", { class: `line ${outcome}`, d: steps.join("") });
  }
}
