"use strict";
// Draws the two kinds of chart as SVG: lines, and dots with intervals. Stored text enters through textContent.
const VERDICT_TONES = { worse: "bad", slower: "bad", better: "good", faster: "good" };
const MARKS = { "invalid timings": "ring", "missed the limits": "cross", "had failed requests": "triangle" };
const TAG_HEIGHT = 14;
const colourOf = (series) => `color: var(--${series.tone ?? `c${series.colour % 10}`})`;
const figureText = (value) => (value || 0).toLocaleString("en", { maximumSignificantDigits: 5 });
const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text, weight = 400) {
  ruler.font = `${weight} 12px ${getComputedStyle(document.body).fontFamily}`;
  return ruler.measureText(text).width;
}

// The text, less as much of its middle as makes it fit.
function fitted(text, room, weight) {
  const letters = [...text];
  let kept = Math.min(letters.length, 200);
  const cut = () => `${letters.slice(0, kept / 2).join("")}…${letters.slice(-Math.ceil(kept / 2)).join("")}`;
  if (textWidth(text, weight) <= room) return text;
  while (kept > 4 && textWidth(cut(), weight) > room) kept--;
  return cut();
}

function shape(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// Round ticks that span the values, and the pixel of any value between `from` and `to`.
function scale(values, from, to) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  if (low === high) [low, high] = [low && low - 1, high + 1];
  const rough = (high - low) / Math.min(6, Math.max(2, Math.abs(to - from) / 60));
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((times) => times * power).find((each) => each >= rough);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  const ticks = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step || 0);
  return { ticks, at: (value) => from + ((value / step - first) / (last - first)) * (to - from) };
}

function logScale(values, from, to) {
  const [low, high] = [Math.min(...values) / 1.25, Math.max(...values) * 1.25].map(Math.log10);
  const ticks = [];
  for (let power = Math.floor(low); power <= high; power++) {
    for (const times of high - low > 3 ? [1] : [1, 3]) ticks.push(times * 10 ** power);
  }
  return {
    ticks: ticks.filter((tick) => Math.log10(tick) >= low && Math.log10(tick) <= high),
    at: (value) => from + ((Math.log10(value) - low) / (high - low)) * (to - from),
  };
}

function canvas(place, chart, height) {
  return shape(place, "svg", { width: place.clientWidth, height, role: "img", "aria-label": chart.title });
}

function drawXAxis(svg, x, bottom, title) {
  for (const tick of x.ticks) {
    shape(svg, "line", { class: "grid", x1: x.at(tick), x2: x.at(tick), y1: 6, y2: bottom });
    shape(svg, "text", { x: x.at(tick), y: bottom + 16, "text-anchor": "middle" }, figureText(tick));
  }
  const middle = (x.at(x.ticks[0]) + x.at(x.ticks.at(-1))) / 2;
  shape(svg, "text", { x: middle, y: bottom + 34, "text-anchor": "middle" }, title);
}

function drawMark(parent, kind, x, y, r, extra = "") {
  const look = { class: `mark ${kind === "ring" ? "hollow" : ""} ${extra}` };
  if (kind !== "cross" && kind !== "triangle") return shape(parent, "circle", { cx: x, cy: y, r, ...look });
  const cross = `M${x - r},${y - r}L${x + r},${y + r}M${x - r},${y + r}L${x + r},${y - r}`;
  const triangle = `M${x},${y - r}L${x + r},${y + r}L${x - r},${y + r}Z`;
  return shape(parent, "path", { d: kind === "cross" ? cross : triangle, ...look });
}

function drawLegend(place, chart) {
  const legend = add(place, "div", "", "legend");
  const key = (name, style = "") => {
    const entry = add(legend, "span");
    const swatch = shape(entry, "svg", { width: 20, height: 12, style, "aria-hidden": true });
    entry.append(name);
    return swatch;
  };
  const stroke = (swatch, look) => shape(swatch, "polyline", { points: "1,6 19,6", class: look });
  const kinds = new Map(chart.series.map((series) => [series.legend ?? series.name, series]));
  for (const [name, series] of chart.series.length > 1 || chart.named ? kinds : []) {
    const swatch = key(name, colourOf(series));
    if (series.legend) drawMark(swatch, "dot", 12, 6, 4.5);
    else stroke(swatch, series.dashed ? "dashed" : "");
  }
  const marks = new Set(chart.series.flatMap((series) => series.points ?? []).map((point) => point.mark));
  for (const [name, kind] of Object.entries(MARKS)) if (marks.has(name)) drawMark(key(name), kind, 12, 6, 4);
  if (chart.front?.length) stroke(key("Pareto front"), "front");
}

const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;
const around = (x, y, r) => ({ x: x - r, y: y - r, width: 2 * r, height: 2 * r });
const nearest = (box, x, y) => [
  Math.max(box.x, Math.min(x, box.x + box.width)),
  Math.max(box.y, Math.min(y, box.y + box.height)),
];
const along = ([x1, y1], [x2, y2]) => {
  const count = Math.ceil(Math.hypot(x2 - x1, y2 - y1) / 6) || 1;
  return Array.from({ length: count }, (_, n) => around(x1 + ((x2 - x1) * n) / count, y1 + ((y2 - y1) * n) / count, 1));
};

// The best box for a point's label: on no label or large dot, near its point and no other, and off the lines.
function placeTag(point, width, layout) {
  const { frame, solid, soft, anchors } = layout;
  let best = null;
  for (const reach of point.main ? [4, 13, 28, 44, 62, 84, 108, 136] : [3, 14, 26]) {
    if (best?.cost <= reach) break;
    for (let turn = 0; turn < 16; turn++) {
      const [dx, dy] = [Math.sin((turn * Math.PI) / 8), -Math.cos((turn * Math.PI) / 8)];
      const lean = (side) => (Math.abs(side) < 0.1 ? 0.5 : side < 0 ? 1 : 0);
      const x = point.px + dx * (point.r + reach) - lean(dx) * width;
      const y = point.py + dy * (point.r + reach) - lean(dy) * TAG_HEIGHT;
      const box = { x: Math.max(frame.left, Math.min(x, frame.right - width)), y, width, height: TAG_HEIGHT };
      if (y < frame.top || y + TAG_HEIGHT > frame.bottom || solid.some((other) => overlap(box, other))) continue;
      const away = ({ px, py }) => Math.hypot(nearest(box, px, py)[0] - px, nearest(box, px, py)[1] - py);
      const leader = reach > 4 ? along([point.px, point.py], nearest(box, point.px, point.py)) : [];
      const crossed = leader.filter((bit) => solid.some((other) => other !== point.box && overlap(bit, other)));
      const rivals = anchors.filter((other) => other !== point && away(other) < (reach > 4 ? 14 : 24));
      if (point.main && rivals.length && !leader.length) continue; // only a leader could say whose it is
      const covered = soft.filter((other) => overlap(box, other));
      const cost = reach + 12 * crossed.length + (point.main ? 25 : 8) * rivals.length + covered.reduce((sum, b) => sum + b.width, 0);
      if (!best || cost < best.cost) best = { box, cost, leader };
    }
  }
  return best;
}

function drawTags(svg, layout) {
  const crowding = (a) => layout.anchors.filter((b) => Math.hypot(a.px - b.px, a.py - b.py) < 50).length;
  const order = (a, b) => (b.series.tone === "good") - (a.series.tone === "good") || crowding(b) - crowding(a);
  for (const point of [...layout.anchors].sort(order)) {
    const weight = point.series.tone === "good" ? 700 : 400;
    const text = fitted(point.label, 0.7 * (layout.frame.right - layout.frame.left), weight);
    const found = placeTag(point, textWidth(text, weight) + 4, layout);
    if (!found) continue; // its name still shows under the pointer
    const { box, leader } = found;
    const style = colourOf(point.series);
    if (leader.length) {
      const [x2, y2] = nearest(box, point.px, point.py);
      shape(svg, "line", { class: "leader", x1: point.px, y1: point.py, x2, y2, style });
    }
    shape(svg, "text", { class: "tag", x: box.x + 2, y: box.y + 11, "font-weight": weight, style }, text);
    layout.solid.push(box, ...leader.slice(2));
  }
}

// A limit's label goes where its line has the fewest points near it.
function drawLimit(svg, rule, py, points, layout) {
  const { left, right, top } = layout.frame;
  shape(svg, "line", { class: "limit", x1: left, x2: right, y1: py, y2: py });
  layout.soft.push(...along([left, py], [right, py]));
  const width = textWidth(rule.label) + 4;
  const rows = [py - TAG_HEIGHT - 1, py + 2].filter((y) => y >= top - 4);
  const starts = [1, 0, 0.75, 0.25, 0.5].map((share) => left + 2 + share * (right - left - width - 2));
  const boxes = rows.flatMap((y) => starts.map((x) => ({ x, y, width, height: TAG_HEIGHT })));
  const dots = points.filter((point) => point.label).map((point) => around(point.px, point.py, point.r + 1));
  const near = (box) =>
    points.filter((point) => overlap(box, around(point.px, point.py, point.label ? 26 : 6))).length +
    100 * [...layout.solid, ...dots].filter((other) => overlap(box, other)).length;
  const box = boxes.reduce((best, each) => (near(each) < near(best) ? each : best));
  shape(svg, "text", { class: "tag", x: box.x + 2, y: box.y + 11 }, rule.label);
  layout.solid.push(box);
}

function drawBands(svg, bands, x, bottom) {
  const fits = (band, text) => textWidth(text) + 4 < x.at(band.to) - x.at(band.from);
  const inFull = bands.every((band) => fits(band, band.name));
  for (const band of bands) {
    const [from, to] = [x.at(band.from), x.at(band.to)];
    if (band.from) shape(svg, "line", { class: "limit", x1: from, x2: from, y1: 4, y2: bottom, opacity: 0.4 });
    const text = inFull ? band.name : band.label;
    if (fits(band, text)) shape(svg, "text", { class: "tag", x: (from + to) / 2, y: 13, "text-anchor": "middle" }, text);
  }
}

function drawLines(place, chart) {
  const rules = chart.rules ?? [];
  const known = (axis) => chart.series.flatMap((series) => series[axis]).filter((value) => value !== null);
  const bottom = chart.front ? Math.max(260, 24 * chart.series.length) : 208;
  const svg = canvas(place, chart, bottom + 42);
  const heights = [...known("y"), ...rules.map((rule) => rule.y)];
  // A far limit, or one overloaded step, would flatten the rest.
  const log = chart.may_be_log && Math.min(...heights) > 0 && Math.max(...heights) > 25 * Math.min(...heights);
  const top = chart.front ? 48 : chart.bands || chart.rules ? 24 : 8; // room for labels
  const ends = chart.y_falls ? [top, bottom - 14] : [chart.y_from_zero === false ? bottom - 14 : bottom, top];
  const y = log ? logScale(heights, bottom, 8) : scale(chart.y_from_zero === false ? heights : [0, ...heights], ...ends);
  const left = 28 + Math.max(...y.ticks.map((tick) => textWidth(figureText(tick))));
  const right = place.clientWidth - 22;
  const x = scale([0, ...known("x")], left, right);
  drawXAxis(svg, x, bottom, chart.x);
  for (const tick of y.ticks) {
    shape(svg, "line", { class: "grid", x1: left, x2: right, y1: y.at(tick), y2: y.at(tick) });
    shape(svg, "text", { x: left - 6, y: y.at(tick) + 4, "text-anchor": "end" }, figureText(tick));
  }
  const upright = { transform: `translate(12 ${bottom / 2}) rotate(-90)`, "text-anchor": "middle" };
  shape(svg, "text", upright, log ? `${chart.y}, log scale` : chart.y);
  drawBands(svg, chart.bands ?? [], x, bottom);
  if (chart.front?.length) {
    const path = [chart.front[0], ...chart.front].map(([a, b]) => `${x.at(a)},${y.at(b)}`).join(" ");
    shape(svg, "polyline", { class: "front", points: path, style: chart.front[1] ? "" : "stroke-width: 24" });
  }
  const layout = { frame: { left, right: right + 20, top: 2, bottom }, solid: [], soft: [], anchors: [] };
  const points = chart.series.flatMap((series) => {
    let piece = 0;
    const own = series.x
      .map((value, index) => ({ x: value, y: series.y[index], series, ...series.points?.[index] }))
      .map((point) => ({ ...point, piece: (piece += Boolean(series.gaps) && point.y === null) }))
      .filter((point) => point.x !== null && point.y !== null)
      .map((point) => ({ ...point, px: x.at(point.x), py: y.at(point.y), r: point.main ? 6 : point.small ? 2.5 : 4 }));
    const look = series.dashed ? "dashed" : series.faint ? "faint" : "";
    for (const number of new Set(own.map((point) => point.piece))) {
      const path = own.filter((point) => point.piece === number).map((point) => `${point.px},${point.py}`);
      shape(svg, "polyline", { points: [path[0], ...path].join(" "), class: look, style: colourOf(series) });
    }
    if (series.points) own.slice(1).forEach((to, n) => layout.soft.push(...along([own[n].px, own[n].py], [to.px, to.py])));
    return own;
  });
  for (const rule of rules) drawLimit(svg, rule, y.at(rule.y), points, layout);
  for (const point of [...points].reverse().sort((a, b) => a.r - b.r)) {
    const group = shape(svg, "g", { style: colourOf(point.series) });
    // A plain line's points are invisible, and there only to show their values under the pointer.
    shape(group, "circle", { cx: point.px, cy: point.py, r: Math.max(4, point.r), fill: "transparent" });
    const name = [point.series.name, point.name, point.mark].filter(Boolean).join(", ");
    shape(group, "title", {}, `${name}: ${figureText(point.y)} ${chart.y} at ${figureText(point.x)} ${chart.x}`);
    if (!point.series.points) continue;
    drawMark(group, MARKS[point.mark], point.px, point.py, point.r, point.small ? "small" : "");
    point.box = around(point.px, point.py, point.r + 1);
    (point.small ? layout.soft : layout.solid).push(point.box);
    if (point.label) layout.anchors.push(point);
  }
  drawTags(svg, layout);
  drawLegend(place, chart);
}

function drawIntervals(place, chart) {
  const bottom = 12 + 24 * chart.dots.length;
  const svg = canvas(place, chart, bottom + 42);
  const names = chart.dots.map((dot) => fitted(dot.name, 0.45 * place.clientWidth));
  const left = 14 + Math.max(...names.map((name) => textWidth(name)));
  const values = chart.dots.flatMap((dot) => [dot.value, ...(dot.ci95 ?? []), chart.rule ?? dot.value]);
  const x = scale(values, left, place.clientWidth - 22);
  drawXAxis(svg, x, bottom, chart.x);
  if (chart.rule !== null) {
    shape(svg, "line", { class: "rule", x1: x.at(chart.rule), x2: x.at(chart.rule), y1: 6, y2: bottom });
  }
  chart.dots.forEach((dot, index) => {
    const [row, y] = [shape(svg, "g"), 20 + 24 * index];
    const ends = dot.ci95 ? ` [${dot.ci95.map(figureText).join(", ")}]` : "";
    shape(row, "title", {}, `${dot.name}: ${figureText(dot.value)}${ends}`);
    shape(row, "text", { x: left - 10, y: y + 4, "text-anchor": "end" }, names[index]);
    if (dot.ci95) shape(row, "line", { class: "span", x1: x.at(dot.ci95[0]), x2: x.at(dot.ci95[1]), y1: y, y2: y });
    const style = `fill: var(--${VERDICT_TONES[dot.verdict] ?? "plain"})`;
    shape(row, "circle", { cx: x.at(dot.value), cy: y, r: 4.5, style });
  });
}

// Draws the chart in `place`, and again whenever its width changes.
function mountChart(place, chart) {
  let width = 0;
  new ResizeObserver(() => {
    if (place.clientWidth === width) return;
    width = place.clientWidth;
    requestAnimationFrame(() => {
      place.replaceChildren();
      (chart.kind === "lines" ? drawLines : drawIntervals)(place, chart);
    });
  }).observe(place);
}
