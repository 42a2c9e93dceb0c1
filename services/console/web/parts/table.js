import { fill, h } from "./dom.js";
import { number } from "./format.js";

const ROWS_AT_FIRST = 100;
/** So many never scroll within the page. */
const FEW_ROWS = 12;
/** Longer text wraps. */
const SHORT_TEXT = 28;

/** @typedef {[heading: string, cell: (row: Row) => Content, kind?: string]} Spec */

/**
 * @param {string} label @param {Spec[]} columns @param {Row[]} rows @param {"" | "tall" | "whole"} height
 * @param {{rows?: number}} opened How many are shown, for a table that is drawn again and again.
 */
export function table(label, columns, rows, height = "", opened = {}) {
  const cell = (/** @type {Row} */ row, /** @type {Spec} */ [, content, kind]) => {
    const element = h("td", { class: kind }, content(row));
    if (!kind && element.textContent.length > SHORT_TEXT) element.className = "long";
    return element;
  };
  const [body, more] = [h("tbody"), h("p")];
  const extend = () => {
    const next = rows.slice(
      body.rows.length,
      (opened.rows = body.rows.length ? 4 * body.rows.length : (opened.rows ?? ROWS_AT_FIRST)),
    );
    body.append(
      ...next.map((row) =>
        h(
          "tr",
          {},
          columns.map((column) => cell(row, column)),
        ),
      ),
    );
    const left = rows.length - body.rows.length;
    fill(more, left > 0 && h("button", { class: "quiet", click: extend }, `Show more (${number(left)} left)`));
  };
  extend();
  const head = h(
    "tr",
    {},
    columns.map(([name, , kind]) => h("th", { scope: "col", class: kind }, name)),
  );
  const frame = {
    class: `scroll ${rows.length > FEW_ROWS ? height : "whole"}`,
    tabindex: 0,
    role: "region",
    "aria-label": label,
  };
  return h("div", frame, h("table", {}, h("thead", {}, head), body), more);
}
