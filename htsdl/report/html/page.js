// Draws the report's charts, and searches and drills into its nodes. Users' text is only ever set as textContent.
"use strict";

const MOST_LISTED = 200;
const byId = (id) => document.getElementById(id);

function decode(entry) {
  if (typeof entry !== "string") return entry;
  const text = atob(entry.slice(1));
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return entry[0] === "8" ? new Float64Array(bytes.buffer) : new Float32Array(bytes.buffer);
}

function revive(value, pool) {
  if (value === null || typeof value !== "object") return value;
  if ("pooled" in value) return pool[value.pooled];
  for (const key of Object.keys(value)) value[key] = revive(value[key], pool);
  return value;
}

const payload = JSON.parse(byId("payload").textContent);
const data = revive(payload.data, payload.pool.map(decode));

function element(name, text, className) {
  const made = document.createElement(name);
  if (text !== undefined) made.textContent = text;
  if (className) made.className = className;
  return made;
}

function button(text, action, pressed) {
  const made = element("button", text);
  made.addEventListener("click", action);
  if (pressed !== undefined) made.setAttribute("aria-pressed", pressed);
  return made;
}

const percent = { style: "percent", minimumFractionDigits: 1, maximumFractionDigits: 1 };
const formats = {
  number: (value) => {
    const size = Math.abs(value);
    const notation = size >= 1e15 || (size > 0 && size < 1e-3) ? "scientific" : size >= 1e6 ? "compact" : "standard";
    const whole = size >= 100 && size < 1e6;
    const digits = whole ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: size < 100 ? 3 : 4 };
    return value.toLocaleString("en", { notation, ...digits });
  },
  share: (value) => value.toLocaleString("en", percent),
  change: (value) => value.toLocaleString("en", { ...percent, signDisplay: "exceptZero" }),
};

// Charts

function draw(target, traces, layout) {
  const own = structuredClone(layout);
  // Dragging on a chart should scroll the page on a phone, and only the explorer's chart is worth zooming.
  if (target.id !== "plot" || matchMedia("(pointer: coarse)").matches) own.dragmode = false;
  return Plotly.react(target, traces, own, { displayModeBar: false });
}

function drawOnce(target) {
  if (target.data || !target.offsetWidth) return;
  const chart = data.charts[target.dataset.chart];
  draw(target, chart.traces, chart.layout);
}

const charts = document.querySelectorAll("[data-chart]");
const nearing = new IntersectionObserver(
  (entries) => entries.forEach((entry) => entry.isIntersecting && drawOnce(entry.target)),
  { rootMargin: "400px" },
);
const resizing = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    if (target.data && target.offsetWidth && target.layout.width !== target.offsetWidth) {
      Plotly.relayout(target, { width: target.offsetWidth });
    }
  }
});
charts.forEach((chart) => nearing.observe(chart));
[...charts, byId("plot"), byId("causes")].forEach((chart) => resizing.observe(chart));
addEventListener("beforeprint", () => charts.forEach(drawOnce));

for (const menu of document.querySelectorAll(".switch select")) {
  const panels = menu.closest(".switch").querySelectorAll(".panel");
  const show = () => panels.forEach((panel, k) => (panel.hidden = k !== menu.selectedIndex));
  menu.addEventListener("change", show);
  addEventListener("pageshow", show);
}

// Nodes, which are numbered here by their place among those that the page holds.

const nodes = data.ids.map((_, node) => node);
const firstOf = (level) => data.level.indexOf(level);
const levelOf = (node) => data.levels[data.level[node]];
const bySize = (listed) => listed.sort((a, b) => data.size[b] - data.size[a] || a - b);
const addedKeys = (level, above) => level.keys.filter((key) => !above || !above.keys.includes(key));

function label(node, above) {
  const keys = addedKeys(levelOf(node), above).map((key) => data.keys[key]);
  return keys.map((key) => key.values[key.codes[node]]).join(" · ") || "Total";
}

function childrenOf(node, link) {
  const first = firstOf(link.child);
  return bySize(link.parents.flatMap((parent, k) => (parent === node ? [first + k] : [])));
}

function pathTo(node) {
  const link = data.links.find((each) => each.child === data.level[node]);
  return link ? [...pathTo(link.parents[node - firstOf(link.child)]), node] : [node];
}

const roots = bySize(nodes.filter((node) => data.level[node] === 0));
const haystack = nodes.map((node) => label(node).toLowerCase());

// `path` leads to the node on show, and `split` is the level into which the list last broke a node down.
const state = { path: [roots[0]], split: null, view: 0, whole: false, roots: roots.length > 1 };

function go(path, listRoots = false) {
  Object.assign(state, { path, roots: listRoots });
  render();
}

function renderChart(node) {
  const view = data.views[state.view];
  const traces = view.traces.map((trace) => {
    const length = trace.x.length;
    const from = trace.meta === "history" && !state.whole ? length - view.recent : 0;
    const y = view.arrays[trace.meta].slice(node * length + from, (node + 1) * length);
    return { ...trace, x: trace.x.slice(from), y };
  });
  draw(byId("plot"), traces, view.layout);

  const controls = [];
  const choice = (name, key, value) =>
    button(name, () => (Object.assign(state, { [key]: value }), render()), state[key] === value);
  if (data.views.length > 1) controls.push(data.views.map((each, k) => choice(each.name, "view", k)));
  if (view.traces.at(-1).x.length > view.recent) {
    controls.push([choice("Recent", "whole", false), choice("Longer", "whole", true)]);
  }
  controls.push([button("Download CSV", () => download(node, view, traces))]);
  byId("controls").replaceChildren(
    ...controls.map((buttons) => {
      const group = element("div", undefined, "choices");
      group.append(...buttons);
      return group;
    }),
  );
}

// What the chart shows, a row for each date. Text is guarded against running as a formula, as in htsdl's own tables.
function download(node, view, traces) {
  const names = { history: "actual", mean: "mean", low: "q0.1", high: "q0.9", base: "unreconciled", previous: "previous" };
  const kind = (trace) => trace.meta.replace(/\d+$/, "");
  const columns = Object.keys(names).filter((name) => traces.some((trace) => kind(trace) === name));
  const rows = new Map();
  for (const trace of traces) {
    const digits = trace.y instanceof Float32Array ? 7 : 15;
    // When the clocks go back, two steps have one name.
    [...trace.x].forEach((date, k, dates) => {
      const key = `${date}|${k - dates.indexOf(date) > 0 ? 1 : 0}`;
      if (!rows.has(key)) rows.set(key, { date });
      if (Number.isFinite(trace.y[k])) rows.get(key)[kind(trace)] = Number(trace.y[k].toPrecision(digits));
    });
  }
  const cell = (text) => `"${text.replace(/^('*[=+\-@\t\r])/, "'$1").replaceAll('"', '""')}"`;
  const lines = [...rows.values()]
    .sort((a, b) => (a.date > b.date) - (a.date < b.date))
    .map((row) => [cell(label(node)), row.date, ...columns.map((name) => row[name] ?? "")].join(","));
  const text = ["\ufeffnode,ds," + columns.map((name) => names[name]).join(","), ...lines, ""].join("\n");
  const link = element("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = `${`${label(node)} ${view.name}`.replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 100)}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

// The parts of the node's forecast: their means over the horizon, which are the chart's legend too, and each date's.
function renderWhy(node) {
  if (!data.why) return;
  const { arrays, names, layout } = data.why;
  const traces = data.why.traces.map((trace, k) => {
    const length = trace.x.length;
    return { ...trace, y: arrays[k].slice(node * length, (node + 1) * length) };
  });
  byId("parts").replaceChildren(
    ...traces.map(({ y, marker }, k) => {
      const mean = y.reduce((sum, value) => sum + value, 0) / y.length;
      const size = y.reduce((sum, value) => sum + Math.abs(value), 0) / y.length;
      // What cancels out over the horizon leaves only rounding.
      const shown = Math.abs(mean) > 1e-5 * size ? mean : 0;
      const pair = element("div");
      pair.style.borderColor = marker.color;
      pair.append(element("dt", names[k]), element("dd", (k && shown > 0 ? "+" : "") + formats.number(shown)));
      return pair;
    }),
  );
  byId("why").hidden = false;
  draw(byId("causes"), traces, layout);
}

function renderHead(node) {
  const { path } = state;
  const trail = path
    .slice(0, -1)
    .map((each, k) => button(label(each, k ? levelOf(path[k - 1]) : null), () => go(path.slice(0, k + 1))));
  if (data.levels[0].size > 1) trail.unshift(button("All", () => go([path[0]], true)));
  byId("trail").replaceChildren(...trail, element("span", levelOf(node).keys.length ? levelOf(node).name : "All series"));
  byId("name").textContent = label(node);
  const alerts = data.alerts.filter(([place]) => place === node);
  byId("flags").replaceChildren(...alerts.map(([, text]) => element("li", text, "warning")));
  byId("facts").replaceChildren(
    ...data.facts
      .filter((fact) => Number.isFinite(fact.values[node]))
      .map((fact) => {
        const pair = element("div");
        pair.append(element("dt", fact.name), element("dd", formats[fact.format](fact.values[node])));
        return pair;
      }),
  );
}

// What stands beside the chart: matches, else the node's children, else its siblings.
function listing() {
  const terms = byId("search").value.toLowerCase().split(/[\s/·*]+/).filter(Boolean);
  if (terms.length) {
    const found = bySize(nodes.filter((node) => terms.every((term) => haystack[node].includes(term))));
    const whole = (node) => haystack[node].split(" · ").filter((key) => terms.includes(key)).length;
    return { listed: found.sort((a, b) => whole(b) - whole(a)), count: found.length, searched: true };
  }
  for (let path = state.path; path.length && !state.roots; path = path.slice(0, -1)) {
    const parent = path.at(-1);
    const links = data.links.filter((link) => link.parent === data.level[parent]);
    if (!links.length) continue;
    const wanted = path === state.path ? state.split : data.level[state.path[path.length]];
    const link = links.find((each) => each.child === wanted) ?? links[0];
    const count = link.counts[parent - firstOf(link.parent)];
    return { listed: childrenOf(parent, link), count, path, links, link, above: levelOf(parent) };
  }
  return { listed: roots, count: data.levels[0].size, path: [] };
}

function renderList() {
  const { listed, count, searched, path, links = [], link, above } = listing();
  const keyNames = (level) => addedKeys(data.levels[level], above).map((key) => data.keys[key].name);
  const split = (each) => () => {
    state.split = each.child;
    go(path);
  };
  byId("splits").replaceChildren(
    ...links.map((each) => button(`By ${keyNames(each.child).join(", ")}`, split(each), each === link)),
  );
  const shown = listed.slice(0, MOST_LISTED);
  const largest = Math.max(...shown.map((node) => data.size[node])) || 1;
  byId("nodes").replaceChildren(
    ...shown.map((node) => {
      const row = button(undefined, () => go(searched ? pathTo(node) : [...path, node]), node === state.path.at(-1));
      const name = element("span", label(node, above));
      if (searched) name.append(element("small", levelOf(node).name));
      row.append(name, element("span", formats.number(data.size[node]), "size"));
      row.style.setProperty("--share", `${(100 * data.size[node]) / largest}%`);
      return row;
    }),
  );
  const counts = [shown.length, count].map((each) => each.toLocaleString("en"));
  let note = shown.length < count ? `${counts[0]} of ${counts[1]}, by recent size.` : "By recent size.";
  if (!shown.length) note = searched ? "No node on this page matches." : `This page holds none of its ${counts[1]}.`;
  byId("rest").textContent = note;
}

function render() {
  const node = state.path.at(-1);
  renderHead(node);
  renderChart(node);
  renderWhy(node);
  renderList();
}

byId("search").addEventListener("input", renderList);
byId("search").addEventListener("keydown", (event) => event.key === "Enter" && byId("nodes").firstChild?.click());
for (const link of document.querySelectorAll("a[data-node]")) {
  const node = data.ids.indexOf(Number(link.dataset.node));
  if (node < 0) link.removeAttribute("href");
  else link.addEventListener("click", () => ((byId("search").value = ""), go(pathTo(node))));
}
render();
