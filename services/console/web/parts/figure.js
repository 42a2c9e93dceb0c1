// From rows to what plotly.js draws.

import { h } from "./dom.js";
import { formatter, isLabel, isNumeric, isTime, readable, words } from "./format.js";

export const MAX_SERIES = 10;
/** More bars than this stand upright. */
const MAX_LYING_BARS = 24;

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
  const largest = all.sort((one, other) => other.size - one.size).slice(0, MAX_SERIES);
  // By name, so that a series keeps its colour when it overtakes another.
  return { all: all.length, shown: largest.sort((one, other) => one.name.localeCompare(other.name)) };
}

/** @param {Result} result @param {string} name */
function columnOf({ columns }, name) {
  return columns.find((it) => it.name === name) ?? { name, type: "text" };
}

/**
 * Where each row goes along `x`. Categories are numbered, so that two with the same name stay two, and none is taken for a date.
 * @param {Plot} plot @param {Result} result
 */
function placing(plot, result) {
  const x = columnOf(result, plot.x);
  const isScale = isTime(x) || (isNumeric(x) && !/(^|_)id$/i.test(x.name));
  const identity = (/** @type {Row} */ row) => (plot.series ? readable(row[x.name], x) : row);
  const categories = new Map(isScale ? [] : result.rows.map((row) => [identity(row), readable(row[x.name], x)]));
  const places = new Map([...categories.keys()].map((it, place) => [it, place]));
  const place = (/** @type {Row} */ row) => (isScale ? row[x.name] : places.get(identity(row)));
  const order = (/** @type {Row} */ row) => (isTime(x) ? Date.parse(place(row)) : Number(place(row)));
  return { x, isScale, names: [...categories.values()], place, order };
}

/** @param {ReturnType<typeof placing>} placed @param {Row[]} rows */
function scaleAxis({ x, place, order }, rows) {
  const axis = isTime(x) ? { type: "date" } : { type: "linear", tickformat: isLabel(x.name) ? "d" : "" };
  const marks = [...new Map(rows.map((row) => [order(row), place(row)]))].sort(([a], [b]) => a - b);
  const isApart = (/** @type {[number, any]} */ [at], /** @type {number} */ index) =>
    !index || 6 * (at - marks[index - 1][0]) >= marks[marks.length - 1][0] - marks[0][0];
  if (marks.length > 6 || x.type === "timestamp" || !marks.every(isApart)) return axis;
  // With few values, plotly.js would put ticks between whole numbers, or between days.
  return { ...axis, tickvals: marks.map(([, value]) => value), ...(x.type === "date" && { tickformat: "%Y-%m-%d" }) };
}

/** @param {string[]} names @param {boolean} lies @param {number} width */
function categoryAxis(names, lies, width) {
  const step = lies ? 1 : Math.ceil(names.length / (width / 22));
  const tickvals = [...names.keys()].filter((at) => at % step === 0);
  const ticktext = tickvals.map((at) => label(names[at], lies ? Math.min(34, width / 18) : 16));
  return { type: "linear", tickvals, ticktext, zeroline: false };
}

/** What all charts have in common, in the present theme. */
function look() {
  const [ink, muted, line, card] = colours(["ink", "muted", "line", "card"]);
  const axis = {
    automargin: true,
    fixedrange: true,
    gridcolor: line,
    zerolinecolor: line,
    linecolor: line,
    ticklabelstandoff: 6,
  };
  const layout = {
    colorway: colours(Array.from({ length: MAX_SERIES }, (_, it) => `series-${it}`)),
    bargap: 0.28,
    barcornerradius: 2,
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: muted },
    hovermode: "closest",
    hoverlabel: { bgcolor: card, bordercolor: line, font: { color: ink } },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    dragmode: false,
    uirevision: "kept",
  };
  return { axis, layout };
}

/** `drawn` has the row of each point of each trace. @param {"bar" | "line"} type @param {Plot} plot @param {Result} result @param {number} width */
export function figure(type, plot, result, width) {
  const [placed, { shown }, { axis, layout }] = [placing(plot, result), seriesOf(plot, result), look()];
  const { x, isScale, names, place, order } = placed;
  const [lies, abreast] = [type === "bar" && !isScale && names.length <= MAX_LYING_BARS, plot.stack ? 1 : shown.length];
  // The value of a bar that points left would be written over its name.
  const isAnyNegative = shown.some(({ y, rows }) => rows.some((row) => row[y] < 0));
  const isWritten = lies && !isAnyNegative && abreast === shown.length && abreast * names.length <= MAX_LYING_BARS;

  const drawn = shown.map((it) => it.rows.filter((row) => place(row) != null).sort((a, b) => order(a) - order(b)));
  const traces = shown.map(({ name, y }, index) => {
    const rows = drawn[index];
    const [along, values] = [rows.map(place), rows.map((row) => (row[y] == null ? null : Number(row[y])))];
    const texts = rows.map(formatter(columnOf(result, y), rows)).map(inert);
    const hovertext = rows.map(
      (row, at) => `${label(readable(row[x.name], x), 60)}<br>${label(name, 60)}: ${texts[at]}`,
    );
    const points = lies ? { x: values, y: along } : { x: along, y: values };
    const trace = { name: label(name, width < 420 ? 12 : 24), ...points, hovertext, hoverinfo: "text" };
    if (type === "line") return { ...trace, mode: rows.length > 40 ? "lines" : "lines+markers", marker: { size: 5 } };
    const written = isWritten && { text: texts, textposition: "outside", cliponaxis: false, constraintext: "none" };
    return { ...trace, type: "bar", orientation: lies ? "h" : "v", ...written };
  });

  const ticks = isScale ? scaleAxis(placed, drawn.flat()) : categoryAxis(names, lies, width);
  const range = lies && { range: [Math.max(names.length, 6 / abreast) - 0.5, -0.5] };
  const across = { ...axis, showgrid: false, ...ticks, ...range };
  const amounts = { ...axis, type: "linear", separatethousands: true, visible: !isWritten };
  const own = {
    ...(lies ? { xaxis: amounts, yaxis: across } : { xaxis: across, yaxis: amounts }),
    barmode: plot.stack ? "relative" : "group",
    showlegend: Boolean(plot.series) || shown.length > 1,
    margin: { l: 8, r: isWritten ? 56 : 12, t: 8, b: 8 },
  };
  return { traces, layout: { ...layout, ...own }, drawn };
}
