// Bar and line charts, drawn by plotly.js.

import { h } from "./dom.js";
import { formatter, isLabel, isNumeric, isTime, readable, words } from "./format.js";

export const MAX_SERIES = 10;
/** More bars than this stand upright. */
const MAX_LYING_BARS = 24;

/** @type {Promise<unknown> | undefined} */
let library;

/** It is 4 MiB, so only a page with a chart fetches it. */
function loadLibrary() {
  library ??= new Promise((resolve, reject) => {
    const error = () => {
      library = undefined;
      reject(new Error("The chart library cannot be loaded."));
    };
    document.head.append(h("script", { src: "/console/files/plotly.js", load: resolve, error }));
  });
  return library;
}

/** plotly.js reads some HTML in every label, links included. @param {string} text */
function inert(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** @param {string} text @param {number} most */
function label(text, most) {
  const letters = [...text];
  return inert(letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text);
}

/** @param {string[]} names Of CSS variables, whose values depend on the theme. */
function colours(names) {
  const probe = document.body.appendChild(h("i"));
  const found = names.map((name) => {
    probe.style.color = `var(--${name})`;
    return getComputedStyle(probe).color;
  });
  probe.remove();
  return found;
}

/** The largest, if there are too many. @param {Plot} plot @param {Result} result */
export function seriesOf({ y, series }, { columns, rows }) {
  const by = columns.find((column) => column.name === series);
  if (!by)
    return { all: y.length, shown: y.slice(0, MAX_SERIES).map((name) => ({ name: words(name), y: name, rows })) };
  const size = (/** @type {Row[]} */ own) => own.reduce((sum, row) => sum + Math.abs(Number(row[y[0]])), 0);
  const groups = [...Map.groupBy(rows, (row) => row[by.name] ?? null).values()];
  const all = groups.map((own) => ({ name: readable(own[0][by.name], by), y: y[0], rows: own, size: size(own) }));
  return { all: all.length, shown: all.sort((one, other) => other.size - one.size).slice(0, MAX_SERIES) };
}

/** @param {"bar" | "line"} type @param {Plot} plot @param {Result} result @param {number} width */
function figure(type, plot, result, width) {
  const column = (/** @type {string} */ name) =>
    result.columns.find((it) => it.name === name) ?? { name, type: "text" };
  const [x, { shown }] = [column(plot.x), seriesOf(plot, result)];
  const [ink, muted, line, card, ...palette] = colours([
    "ink",
    "muted",
    "line",
    "card",
    ...Array.from({ length: MAX_SERIES }, (_, it) => `series-${it}`),
  ]);

  // Categories are numbered, so that two with the same name stay two, and none is taken for a date.
  const isScale = isTime(x) || isNumeric(x);
  const identity = (/** @type {Row} */ row) => (plot.series ? readable(row[x.name], x) : row);
  const categories = new Map(isScale ? [] : result.rows.map((row) => [identity(row), readable(row[x.name], x)]));
  const places = new Map([...categories.keys()].map((it, place) => [it, place]));
  const place = (/** @type {Row} */ row) => (isScale ? row[x.name] : places.get(identity(row)));
  const order = (/** @type {Row} */ row) => (isTime(x) ? Date.parse(place(row)) : Number(place(row)));
  const lies = type === "bar" && !isScale && categories.size <= MAX_LYING_BARS;

  const abreast = plot.stack ? 1 : shown.length;
  // The value of a bar that points left would be written over its name.
  const isAnyNegative = shown.some(({ y, rows }) => rows.some((row) => row[y] < 0));
  const isWritten = lies && !isAnyNegative && abreast === shown.length && abreast * categories.size <= MAX_LYING_BARS;

  const drawn = shown.map((it) => it.rows.filter((row) => place(row) != null).sort((a, b) => order(a) - order(b)));
  const traces = shown.map(({ name, y }, index) => {
    const [rows, color] = [drawn[index], palette[index]];
    const [along, values] = [rows.map(place), rows.map((row) => (row[y] == null ? null : Number(row[y])))];
    const texts = rows.map(formatter(column(y), rows));
    const hovertext = rows.map(
      (row, at) => `${label(readable(row[x.name], x), 60)}<br>${label(name, 60)}: ${inert(texts[at])}`,
    );
    const trace = {
      name: label(name, width < 420 ? 12 : 24),
      x: lies ? values : along,
      y: lies ? along : values,
      hovertext,
      hoverinfo: "text",
      marker: { color, size: 5 },
    };
    if (type === "line")
      return { ...trace, mode: rows.length > 40 ? "lines" : "lines+markers", line: { color, width: 2 } };
    const written = isWritten && {
      text: texts.map(inert),
      textposition: "outside",
      cliponaxis: false,
      constraintext: "none",
    };
    return { ...trace, type: "bar", orientation: lies ? "h" : "v", ...written };
  });

  const axis = {
    automargin: true,
    fixedrange: true,
    gridcolor: line,
    zerolinecolor: line,
    linecolor: line,
    ticklabelstandoff: 6,
  };
  const step = lies ? 1 : Math.ceil(categories.size / (width / 22));
  const ticks = [...categories.values()]
    .map((name, at) => ({ at, name: label(name, lies ? Math.min(34, width / 18) : 16) }))
    .filter(({ at }) => at % step === 0);
  const marks = [...new Map(drawn.flat().map((row) => [order(row), place(row)]))].sort(([a], [b]) => a - b);
  const areApart =
    marks.length <= 6 &&
    marks.every(([at], index) => !index || 6 * (at - marks[index - 1][0]) >= marks[marks.length - 1][0] - marks[0][0]);
  const scale = isTime(x) ? { type: "date" } : { type: "linear", tickformat: isLabel(x.name) ? "d" : "" };
  // With few values, plotly.js would put ticks between whole numbers, or between days.
  const exactly = areApart &&
    x.type !== "timestamp" && {
      tickvals: marks.map(([, value]) => value),
      ...(x.type === "date" && { tickformat: "%Y-%m-%d" }),
    };
  const named = {
    type: "linear",
    tickvals: ticks.map((it) => it.at),
    ticktext: ticks.map((it) => it.name),
    zeroline: false,
  };
  const across = {
    ...axis,
    showgrid: false,
    ...(isScale ? { ...scale, ...exactly } : named),
    ...(lies && { range: [Math.max(categories.size, 6 / abreast) - 0.5, -0.5] }),
  };
  const amounts = { ...axis, type: "linear", separatethousands: true, visible: !isWritten };
  const layout = {
    xaxis: lies ? amounts : across,
    yaxis: lies ? across : amounts,
    barmode: plot.stack ? "relative" : "group",
    bargap: 0.28,
    barcornerradius: 2,
    showlegend: Boolean(plot.series) || shown.length > 1,
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
    margin: { l: 8, r: isWritten ? 56 : 12, t: 8, b: 8 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: muted },
    hovermode: "closest",
    hoverlabel: { bgcolor: card, bordercolor: line, font: { color: ink } },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    dragmode: false,
    uirevision: "kept",
  };
  return { traces, layout, drawn };
}

/** It follows the theme and its own size until `signal` aborts. */
export class Chart {
  /** @type {Parameters<Chart["draw"]> | undefined} */
  #latest;
  /** @type {Row[][]} */
  #drawn = [];
  #listens = false;

  /** @param {string} title @param {AbortSignal} signal @param {(row: Row) => void} [pick] */
  constructor(title, signal, pick) {
    this.element = h("div", { class: pick ? "chart drills" : "chart", role: "img", "aria-label": `Chart: ${title}` });
    this.signal = signal;
    this.pick = pick;
    const redraw = () => this.#latest && this.#listens && this.draw(...this.#latest);
    const resized = new ResizeObserver(redraw);
    resized.observe(this.element);
    addEventListener("theme", redraw, { signal });
    signal.addEventListener("abort", () => {
      resized.disconnect();
      if (this.#listens) Plotly.purge(this.element);
    });
  }

  /** @param {"bar" | "line"} type @param {Plot} plot @param {Result} result */
  async draw(type, plot, result) {
    this.#latest = [type, plot, result];
    await loadLibrary();
    const { clientWidth: width, clientHeight: height } = this.element;
    if (this.signal.aborted || !width) return;
    const { traces, layout, drawn } = figure(...this.#latest, width);
    this.#drawn = drawn;
    const plotted = await Plotly.react(this.element, traces, { ...layout, width, height }, { displayModeBar: false });
    if (this.#listens) return;
    this.#listens = true;
    plotted.on("plotly_click", (/** @type {Row} */ { points: [it] }) =>
      this.pick?.(this.#drawn[it.curveNumber][it.pointNumber]),
    );
  }
}
