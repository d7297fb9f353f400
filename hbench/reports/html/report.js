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
    const figure = add(byId(chart.leads ? "main-charts" : "charts"), "figure");
    figure.classList.toggle("tall", chart.dots?.length > 19 || Boolean(chart.wide));
    add(figure, "h2", chart.title);
    mountChart(add(figure, "div", "", "chart"), chart);
    if (chart.caption) add(figure, "figcaption", chart.caption);
  }
}

const LOOKS = {
  said: /^(reply|agent|assistant|turn)/,
  thought: /^reasoning/,
  called: /^tool call/,
  returned: /^tool result/,
  "returned error": /^tool error/,
  error: /^error/,
};
const sourceCount = new Set(data.samples.map((sample) => sample.source)).size;
const textOf = (section) => section[1].map((number) => data.paragraphs[number]).join("\n\n");

function showPane(parent, pane, source) {
  const element = add(parent, "div", "", "pane");
  if (pane.name) add(element, "h3", `${pane.name}: ${pane.outcome}`);
  const score = pane.outcome === "scored" ? `score ${pane.score}` : "";
  add(element, "p", [(!pane.name || sourceCount > 1) && source, pane.subset, score].filter(Boolean).join(" · "), "quiet");
  const parts = pane.sections.map((section) => [section[0], textOf(section)]);
  if (pane.answer || pane.gold) parts.push(["extracted answer", pane.answer]);
  if (pane.gold) parts.push(["gold", pane.gold]);
  if (pane.note) parts.push(["note", pane.note]);
  for (const [name, text] of pane.further ?? []) parts.push([`evaluator ${name}`, text]);
  for (const [name, text] of parts) {
    add(element, "h4", name);
    if (/^(status|episode)\b/.test(name)) {
      add(element, "p", text);
      continue;
    }
    const box = add(element, "pre", text, Object.keys(LOOKS).find((look) => LOOKS[look].test(name)));
    if (name === "prompt") box.scrollTop = box.scrollHeight; // the question follows the examples
  }
}

// Examples, instructions and an agent's rules recur, so the question is the paragraph that recurs least.
const askedIn = (pane) => pane.sections.filter(([name]) => /^(prompt$|user\b)/.test(name)).flatMap((s) => s[1]);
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
  add(row, "span", last.id, "id");
  if (sourceCount > 1) add(row, "span", sample.source, "source").title = sample.source;
  const question = questionOf(last).replace(/^(\[user\]\s)?(Question: )?|\sAnswer:\s*$/g, "");
  add(row, "span", question.slice(0, 240), "question");
  const answers = sample.panes.map((pane) => pane.answer.slice(0, 80) || "-");
  add(row, "span", last.outcome ? answers.join(" → ") : "", "answer");
  add(row, "span", last.gold.slice(0, 80), "gold");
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

// Browsers differ in which controls they restore after Back, so the page's own entry in the history holds them.
function remember(state) {
  try {
    history.replaceState(state, "");
  } catch {
    // A sandboxed frame, or too many calls in a row.
  }
}

function startBrowser() {
  const filters = ["outcome", "source", "search"].map(byId);
  let found = [];
  let first = 0;
  const show = (start) => {
    first = start < found.length ? start : 0;
    const shown = found.slice(first, first + PAGE_SIZE);
    byId("list").replaceChildren();
    shown.forEach(showSample);
    const range = `${grouped(first + 1)} to ${grouped(first + shown.length)} of ${grouped(found.length)}`;
    byId("count").textContent = found.length ? range : "No sample matches";
    byId("previous").disabled = first === 0;
    byId("next").disabled = first + PAGE_SIZE >= found.length;
    remember({ first, values: filters.map((filter) => filter.value) });
  };
  const filter = (start) => {
    found = matching();
    show(start);
  };
  fillChoices("outcome", "All outcomes");
  fillChoices("source", `All ${data.source}s`);
  byId("samples").classList.toggle("several", sourceCount > 1);
  for (const name of ["outcome", "id", sourceCount > 1 && data.source, "question", "answer", "gold"]) {
    if (name) add(byId("columns"), "span", name);
  }
  filters.forEach((control, place) => {
    control.value = history.state?.values?.[place] ?? "";
    if (control.selectedIndex < 0) control.value = ""; // the report has been rewritten without that choice
    control.addEventListener("input", () => filter(0));
  });
  byId("previous").addEventListener("click", () => show(first - PAGE_SIZE));
  byId("next").addEventListener("click", () => show(first + PAGE_SIZE));
  byId("partial").hidden = data.samples.length === data.total;
  byId("partial").textContent =
    `This page holds ${grouped(data.samples.length)} of ${grouped(data.total)} samples, some of every outcome. ` +
    "All of them are in predictions/ and scores/.";
  byId("samples").hidden = false;
  filter(history.state?.first ?? 0);
}

function addJump(name, id) {
  const link = add(document.querySelector("nav"), "a", name);
  link.href = `#${id}`;
  link.addEventListener("click", (event) => {
    event.preventDefault(); // following it would leave the frame that MLflow shows this page in
    const section = byId(id);
    section.querySelector("#workings")?.setAttribute("open", "");
    section.tabIndex = -1;
    section.focus({ preventScroll: true });
    section.scrollIntoView();
  });
}

function offerToCopy(code) {
  const parts = code.textContent.split(/( +)/);
  code.replaceChildren();
  for (const part of parts) part.trim() ? add(code, "span", part) : code.append(part);
  const button = add(code.parentElement, "button", "Copy");
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(code);
    try {
      await navigator.clipboard.writeText(code.textContent);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected";
    }
  });
}

function signOverflow(frame) {
  const sign = add(frame.parentElement, "p", "Scroll sideways for more columns →", "more");
  frame.before(sign);
  new ResizeObserver(() => {
    const fits = frame.scrollWidth <= frame.clientWidth + 1;
    frame.tabIndex = fits ? -1 : 0;
    requestAnimationFrame(() => (sign.hidden = fits));
  }).observe(frame);
  sign.hidden = true;
}

if (document.querySelector("#figures table")) addJump("Tables", "figures");
if (data.charts.some((chart) => !chart.leads)) addJump("Charts", "charts");
if (data.samples.length) {
  addJump("Samples", "samples");
  startBrowser();
}
if (document.querySelector("footer code")) addJump("Command", "command");
document.querySelectorAll(".command code").forEach(offerToCopy);
document.querySelectorAll(".scroll").forEach(signOverflow);
// MLflow's frame has no folder, so no job's report lies beside this one.
if (!/^(file|https?):$/.test(location.protocol)) {
  for (const link of document.querySelectorAll("td a")) link.replaceWith(link.textContent);
}
drawCharts();
