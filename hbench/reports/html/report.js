"use strict";
// Stored text enters the page through textContent alone.
const data = JSON.parse(document.getElementById("data").textContent);
const PAGE_SIZE = 25;
const byId = (id) => document.getElementById(id);
const grouped = (count) => count.toLocaleString("en");

function add(parent, tag, text = "", className = "") {
  const element = document.createElement(tag);
  element.textContent = text;
  element.className = className;
  return parent.appendChild(element);
}

function drawCharts() {
  for (const chart of data.charts) {
    const figure = add(byId("charts"), "figure", "", chart.dots?.length > 19 ? "tall" : "");
    add(figure, "h2", chart.title);
    mountChart(add(figure, "div", "", "chart"), chart);
  }
}

const textOf = (section) => section[1].map((number) => data.paragraphs[number]).join("\n\n");

function showPane(parent, pane, source) {
  const element = add(parent, "div", "", "pane");
  if (pane.name) add(element, "h3", `${pane.name}: ${pane.outcome}`);
  const score = pane.outcome === "scored" ? `score ${pane.score}` : "";
  add(element, "p", [source, pane.subset, score].filter(Boolean).join(" · "), "quiet");
  const parts = pane.sections.map((section) => [section[0], textOf(section)]);
  if (pane.outcome) parts.push(["extracted answer", pane.answer], ["gold", pane.gold]);
  if (pane.note) parts.push(["note", pane.note]);
  for (const [name, text] of parts) {
    add(element, "h4", name);
    const box = add(element, "pre", text, /^(reply|agent|assistant|turn)/.test(name) ? "said" : "");
    if (name === "prompt") box.scrollTop = box.scrollHeight; // the question follows the examples
  }
}

// Examples, instructions and an agent's rules recur, so the question is the paragraph that recurs least.
const askedIn = (pane) => pane.sections.filter(([name]) => /^(prompt|user)$/.test(name)).flatMap((s) => s[1]);
const uses = new Uint32Array(data.paragraphs.length);
for (const sample of data.samples) for (const number of new Set(askedIn(sample.panes.at(-1)))) uses[number]++;

function questionOf(pane) {
  const asked = askedIn(pane);
  const long = asked.filter((number) => data.paragraphs[number].length > 20);
  if (!long.length) return asked.map((number) => data.paragraphs[number]).join(" ");
  if (pane.sections[0][0] === "prompt") long.reverse(); // of equals, a prompt's last and an episode's first
  return data.paragraphs[long.reduce((best, number) => (uses[number] < uses[best] ? number : best))];
}

function showSample(sample) {
  const details = add(byId("list"), "details");
  const row = add(details, "summary", "", "row");
  const last = sample.panes.at(-1);
  add(row, "span", sample.outcome, `outcome ${sample.outcome}`);
  add(row, "span", last.id);
  add(row, "span", questionOf(last).slice(0, 200));
  add(row, "span", sample.panes.map((pane) => pane.answer.slice(0, 80) || "-").join(" → "));
  add(row, "span", last.gold.slice(0, 80));
  const open = () => {
    const panes = add(details, "div", "", "panes");
    sample.panes.forEach((pane) => showPane(panes, pane, sample.source));
  };
  details.addEventListener("toggle", open, { once: true });
}

function fillChoices(key, all) {
  const counts = new Map();
  for (const sample of data.samples) counts.set(sample[key], (counts.get(sample[key]) ?? 0) + 1);
  add(byId(key), "option", all).value = "";
  for (const [value, count] of counts) add(byId(key), "option", `${value} (${grouped(count)})`).value = value;
  byId(key).hidden = key === "source" && counts.size < 2;
}

let lowered;
function matching() {
  const [outcome, source] = [byId("outcome").value, byId("source").value];
  const wanted = byId("search").value.trim().toLowerCase();
  if (wanted) lowered ??= data.paragraphs.map((text) => text.toLowerCase());
  const hits = wanted && lowered.map((text) => text.includes(wanted));
  const holds = (pane) =>
    [pane.id, pane.subset, pane.answer, pane.gold, pane.note].some((text) => text.toLowerCase().includes(wanted)) ||
    pane.sections.some((section) => section[1].some((number) => hits[number]));
  return data.samples.filter(
    (sample) =>
      (!outcome || sample.outcome === outcome) &&
      (!source || sample.source === source) &&
      (!wanted || sample.panes.some(holds)),
  );
}

function startBrowser() {
  let found = data.samples;
  let first = 0;
  const show = (start) => {
    first = start;
    const shown = found.slice(first, first + PAGE_SIZE);
    byId("list").replaceChildren();
    shown.forEach(showSample);
    const range = `${grouped(first + 1)} to ${grouped(first + shown.length)} of ${grouped(found.length)}`;
    byId("count").textContent = found.length ? range : "No sample matches";
    byId("previous").disabled = first === 0;
    byId("next").disabled = first + PAGE_SIZE >= found.length;
  };
  fillChoices("outcome", "All outcomes");
  fillChoices("source", "All runs");
  for (const id of ["outcome", "source", "search"]) {
    byId(id).addEventListener("input", () => {
      found = matching();
      show(0);
    });
  }
  byId("previous").addEventListener("click", () => show(first - PAGE_SIZE));
  byId("next").addEventListener("click", () => show(first + PAGE_SIZE));
  byId("partial").hidden = data.samples.length === data.total;
  byId("partial").textContent =
    `This page holds ${grouped(data.samples.length)} of ${grouped(data.total)} samples, some of every outcome. ` +
    "All of them are in predictions/ and scores/.";
  byId("samples").hidden = false;
  show(0);
}

// A link to a fragment would leave the frame that MLflow shows this page in.
function addJump(name, id) {
  add(document.querySelector("nav"), "a", name).addEventListener("click", () => byId(id).scrollIntoView());
}

if (data.charts.length) addJump("Charts", "charts");
if (data.samples.length) {
  addJump("Samples", "samples");
  startBrowser();
}
drawCharts();
