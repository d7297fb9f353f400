"use strict";
// Draws the two kinds of chart as SVG: lines, and dots with intervals. Stored text enters through textContent.
const COLOURS = "#2563eb #d97706 #059669 #9333ea #0891b2 #be185d #65a30d #475569 #92400e #0f172a".split(" ");
const VERDICT_COLOURS = { worse: "#dc2626", slower: "#dc2626", better: "#059669", faster: "#059669" };
const CHARACTER_PX = 7.4;
const colourOf = (series) => COLOURS[series.colour % COLOURS.length];
const figureText = (value) => value.toLocaleString("en", { maximumSignificantDigits: 5 });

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

function drawLines(place, chart) {
  if (chart.series.length > 1) {
    const legend = add(place, "div", "", "legend");
    for (const series of chart.series) {
      const swatch = `${series.dashed ? "dotted" : "solid"} ${colourOf(series)}`;
      add(legend, "span", series.name).style.setProperty("--swatch", swatch);
    }
  }
  const known = (axis) => chart.series.flatMap((series) => series[axis]).filter((value) => value !== null);
  const [svg, bottom] = [canvas(place, chart, 250), 208];
  const y = scale([0, ...known("y")], bottom, 8);
  const left = 26 + CHARACTER_PX * Math.max(...y.ticks.map((tick) => figureText(tick).length));
  const x = scale(known("x"), left, place.clientWidth - 22);
  drawXAxis(svg, x, bottom, chart.x);
  for (const tick of y.ticks) {
    shape(svg, "line", { class: "grid", x1: left, x2: x.at(x.ticks.at(-1)), y1: y.at(tick), y2: y.at(tick) });
    shape(svg, "text", { x: left - 6, y: y.at(tick) + 4, "text-anchor": "end" }, figureText(tick));
  }
  shape(svg, "text", { transform: `translate(12 ${bottom / 2}) rotate(-90)`, "text-anchor": "middle" }, chart.y);
  for (const series of chart.series) {
    const points = series.x
      .map((value, index) => ({ x: value, y: series.y[index], ...series.points?.[index] }))
      .filter((point) => point.x !== null && point.y !== null);
    const path = points.map((point) => `${x.at(point.x)},${y.at(point.y)}`).join(" ");
    const stroke = colourOf(series);
    shape(svg, "polyline", { points: path, stroke, "stroke-dasharray": series.dashed ? "2 4" : "none" });
    for (const point of points) {
      // A plain line's points are invisible, and there only to show their values under the pointer.
      const look = series.points ? { stroke, fill: point.valid ? stroke : "#fff" } : { fill: "transparent" };
      const dot = shape(svg, "circle", { cx: x.at(point.x), cy: y.at(point.y), r: 4, ...look });
      const name = [series.name, point.name, point.valid === false && "invalid"].filter(Boolean).join(", ");
      shape(dot, "title", {}, `${name}: ${figureText(point.y)} ${chart.y} at ${figureText(point.x)} ${chart.x}`);
    }
  }
}

function drawIntervals(place, chart) {
  const bottom = 12 + 24 * chart.dots.length;
  const svg = canvas(place, chart, bottom + 42);
  const room = Math.floor((0.45 * place.clientWidth) / CHARACTER_PX);
  const fitted = (name) => (name.length > room ? `${name.slice(0, room / 2)}…${name.slice(1 - room / 2)}` : name);
  const left = 14 + CHARACTER_PX * Math.max(...chart.dots.map((dot) => fitted(dot.name).length));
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
    shape(row, "text", { x: left - 10, y: y + 4, "text-anchor": "end" }, fitted(dot.name));
    if (dot.ci95) shape(row, "line", { class: "span", x1: x.at(dot.ci95[0]), x2: x.at(dot.ci95[1]), y1: y, y2: y });
    shape(row, "circle", { cx: x.at(dot.value), cy: y, r: 4.5, fill: VERDICT_COLOURS[dot.verdict] ?? COLOURS[0] });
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
