// A table's checks over time.

import { Chart } from "../../parts/chart.js";
import { badge, fill, h, prose } from "../../parts/dom.js";
import { time } from "../../parts/format.js";
import { empty, failure } from "../../parts/states.js";
import { table } from "../../parts/table.js";

const MARKS = 30;
const COLUMNS = [
  { name: "checked_at", type: "timestamp" },
  { name: "observed", type: "float" },
];

/** Returns what shows the results, which come newest first. @param {Table} own @param {AbortSignal} signal */
export function quality(own, signal) {
  const [chart, trend] = [new Chart("what a check has observed", signal), h("div", { class: "stack" })];
  const tone = (/** @type {Row} */ it) => (it.passed ? "good" : it.on_fail === "block" ? "bad" : "warn");
  const mark = (/** @type {Row} */ it) => h("i", { class: tone(it), title: `${time(it.checked_at)}: ${it.detail}` });
  const history = (/** @type {Row[]} */ results) => {
    const label = `${results.filter((it) => it.passed).length} of the last ${results.length} passed`;
    return h("span", { class: "history", role: "img", "aria-label": label }, results.map(mark).reverse());
  };
  const plot = (/** @type {Row} */ { name, results }) => {
    fill(trend, h("h3", {}, `What ${name} has observed`), chart.element);
    chart
      .draw("line", { x: "checked_at", y: ["observed"] }, { columns: COLUMNS, rows: results })
      .catch((error) => fill(trend, failure(error)));
  };
  return (/** @type {Row[]} */ found) => {
    if (!found.length)
      return own.has_checks
        ? empty("Not checked yet", "Its checks run once it has rows.")
        : empty("It has no checks", prose("Add some under `expect` in the pipeline file."));
    const checks = [...Map.groupBy(found, (it) => it.name).values()].map((results) => ({ ...results[0], results }));
    /** @type {import("../../parts/table.js").Spec[]} */
    const columns = [
      [
        "Check",
        (it) => h("button", { class: "link", click: () => plot(it), title: "Chart what it has observed" }, it.name),
        "name",
      ],
      ["Latest", (it) => badge({ good: "passes", warn: "warns", bad: "blocks" }[tone(it)], tone(it))],
      ["History", (it) => history(it.results.slice(0, MARKS))],
      ["Checked (UTC)", (it) => time(it.checked_at)],
      ["Detail", (it) => prose(it.detail)],
    ];
    return [table("Checks", columns, checks), trend];
  };
}
