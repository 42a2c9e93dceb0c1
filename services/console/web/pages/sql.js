// A query box, with its result as a table and a chart.

import { query, queryAsCsv } from "../parts/api.js";
import { Chart } from "../parts/chart.js";
import { save } from "../parts/csv.js";
import { card, field, fill, h, heading, options } from "../parts/dom.js";
import { count, inFull, isLabel, isNumeric, isTime, number } from "../parts/format.js";
import { isMain } from "../parts/graph.js";
import { firstRows, link } from "../parts/links.js";
import { action, empty, failure, loading, notice } from "../parts/states.js";
import { table } from "../parts/table.js";

/** A longer address may not fit in a request's headers. */
const MAX_ADDRESS = 8000;

/** @param {Page} page */
export function sql({ outline, params, signal }) {
  const tables = outline.pipelines.flatMap((pipeline) =>
    pipeline.tables.filter((it) => it.lake).map((it) => ({ ...it, pipeline: pipeline.name })),
  );
  const example = tables.length ? firstRows(tables[0].pipeline, tables[0].name) : "";
  const box = h(
    "textarea",
    { "aria-label": "SQL", spellcheck: "false", autocapitalize: "off" },
    params.get("q") ?? example,
  );
  const hint = empty("Run a query to see its rows", "Tables are named pipeline.table. Nothing here can change them.");
  const outcome = h("div", { class: "stack" }, hint);
  let running = new AbortController();

  const run = async () => {
    running.abort();
    running = new AbortController();
    const [text, own, began] = [box.value, AbortSignal.any([signal, running.signal]), performance.now()];
    history.replaceState(null, "", link.sql(link.sql(text).length < MAX_ADDRESS ? text : ""));
    const cancel = () => {
      running.abort();
      fill(outcome, hint);
    };
    const waiting = loading("Running");
    waiting.append(h("button", { click: cancel }, "Cancel"));
    fill(outcome, waiting);
    try {
      // With one pipeline, its tables need no prefix.
      const asked = { sql: text, pipeline: outline.pipelines.length === 1 ? outline.pipelines[0].name : undefined };
      const result = await query(asked, own);
      fill(outcome, rows(asked, result, performance.now() - began), charted(result, own));
    } catch (error) {
      if (!own.aborted) fill(outcome, failure(error));
    }
  };
  box.addEventListener("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && run());
  if (params.has("q")) run();

  const entry = (/** @type {typeof tables[0]} */ it) =>
    h(
      "details",
      {},
      h("summary", {}, `${it.pipeline}.${it.name}`),
      h(
        "ul",
        {},
        h("li", {}, h("a", { href: link.sql(firstRows(it.pipeline, it.name)) }, "Show 100 rows")),
        it.columns.map((column) => h("li", {}, column.name, h("span", { class: "muted" }, column.type))),
      ),
    );
  const buttons = h(
    "div",
    { class: "row" },
    h("button", { class: "primary", click: run }, "Run"),
    h("span", { class: "muted small" }, "or Ctrl+Enter"),
  );
  const list = card(
    { title: "Tables" },
    h("div", { class: "tables" }, [...tables.filter(isMain), ...tables.filter((it) => !isMain(it))].map(entry)),
  );
  return [
    heading("SQL", "Read-only queries over the lake."),
    h(
      "div",
      { class: "workbench" },
      h("div", { class: "stack" }, h("div", { class: "card" }, box, buttons), outcome),
      list,
    ),
  ];
}

/** @param {import("../parts/api.js").Query} asked @param {Result} result @param {number} milliseconds */
function rows(asked, { columns, rows, truncated }, milliseconds) {
  const report = h("div", { class: "stack" });
  const cell = (/** @type {unknown} */ value, /** @type {Column} */ column) =>
    value == null ? h("span", { class: "muted" }, "null") : inFull(value, column);
  /** @type {import("../parts/table.js").Spec[]} */
  const specs = columns.map((it) => [it.name, (row) => cell(row[it.name], it), isNumeric(it) ? "number" : undefined]);
  const actions = action("Download CSV", "", report, async () => save("query", await queryAsCsv(asked)));
  return card(
    {
      title: h("span", { role: "status" }, count(rows.length, "row")),
      note: `in ${number(Math.round(milliseconds))} ms`,
      actions,
    },
    report,
    truncated &&
      notice("warn", "The result has more rows than are shown. The download has them all, up to the server's cap."),
    table("Result", specs, rows),
  );
}

/** @param {Result} result @param {AbortSignal} signal */
function charted(result, signal) {
  const { columns, rows } = result;
  const numbers = columns.filter(isNumeric);
  if (!numbers.length || !rows.length) return null;
  const [names, amount] = [
    columns.map((it) => it.name),
    numbers.find((it) => it !== columns[0] && !isLabel(it.name)) ?? numbers[0],
  ];
  const select = (/** @type {Parameters<typeof options>} */ ...choices) =>
    h("select", { change: () => draw() }, options(...choices));
  const type = select(
    [
      ["bar", "Bars"],
      ["line", "Lines"],
    ],
    isTime(columns[0]) ? "line" : "bar",
  );
  const [x, y] = [
    select(names, names[0]),
    select(
      numbers.map((it) => it.name),
      amount.name,
    ),
  ];
  const repeats = new Set(rows.map((row) => row[names[0]])).size < rows.length;
  const series = select([["", "None"], ...names], repeats && columns[1]?.type === "text" ? names[1] : "");
  const [chart, report] = [new Chart("the result", signal), h("div", { class: "stack" })];
  const draw = () =>
    chart
      .draw(type.value === "line" ? "line" : "bar", { x: x.value, y: [y.value], series: series.value }, result)
      .catch((error) => fill(report, failure(error)));
  draw();
  const controls = h(
    "div",
    { class: "row" },
    field("Type", type),
    field("Across", x),
    field("Value", y),
    field("Series (the ten largest)", series),
  );
  return card({ title: "Chart" }, controls, report, chart.element);
}
