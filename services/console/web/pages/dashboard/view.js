// How a panel looks, wherever its rows come from.

import { Chart } from "../../parts/chart.js";
import { csv, save } from "../../parts/csv.js";
import { card, fill, h, terms } from "../../parts/dom.js";
import { MAX_SERIES, seriesOf } from "../../parts/figure.js";
import { exact, formatter, isNumeric, number, readable, words } from "../../parts/format.js";
import { action, empty, failure, loading } from "../../parts/states.js";
import { table } from "../../parts/table.js";

/** @typedef {{href: (row: Row) => string, follow: (row: Row) => void}} Drill */

export class PanelView {
  #body = h("div", {}, loading());
  #status = h("span");
  #remark = h("p", { class: "muted small note" });
  #report = h("div", { class: "stack" });
  /** @type {Result | undefined} */
  #result;
  /** @type {(() => Promise<Blob>) | undefined} */
  #download;
  #asTable = false;
  #opened = {};

  /** @param {Panel} panel @param {AbortSignal} signal @param {Drill} [drill] */
  constructor(panel, signal, drill) {
    this.panel = panel;
    this.drill = drill;
    this.chart =
      panel.plot && new Chart(panel.title, signal, drill && ((row) => this.#canDrill(row) && drill.follow(row)));
    // A chart's table is also how the keyboard and a screen reader get at its values.
    const toggle = h("button", { class: "quiet", "aria-pressed": "false" }, "Table");
    toggle.addEventListener("click", () => {
      toggle.ariaPressed = String((this.#asTable = !this.#asTable));
      if (this.#result) this.#render(this.#result);
    });
    this.exporter = action("CSV", "quiet", this.#report, async () => {
      if (this.#result) save(panel.title, (await this.#download?.()) ?? csv(this.#result));
    });
    this.exporter.ariaLabel = `Download ${panel.title} as CSV`;
    this.exporter.disabled = true;
    const actions = [this.#status, this.chart && toggle, this.exporter];
    this.element = card(
      { title: panel.title, note: panel.note, actions, kind: `panel ${panel.width}` },
      this.#report,
      this.#body,
      this.#remark,
    );
  }

  /** @param {Result} result @param {{download?: () => Promise<Blob>, remark?: string}} more */
  show(result, { download, remark } = {}) {
    if (!result.rows.length)
      return this.replace(
        empty(
          "No rows",
          this.panel.feed.filters.length ? "None match the filters." : "The data has none to show here.",
        ),
      );
    [this.#result, this.#download, this.#body.ariaBusy, this.exporter.disabled] = [result, download, null, false];
    const series = this.panel.plot ? seriesOf(this.panel.plot, result).all : 0;
    const cuts = [
      result.truncated && `Only the first ${number(result.rows.length)} rows are shown.`,
      series > MAX_SERIES && `The ${MAX_SERIES} largest of ${number(series)} series are drawn.`,
    ];
    this.setRemark([remark, ...cuts].filter(Boolean).join(" "));
    this.#render(result);
  }

  /** Shows something in place of rows. @param {Content} content */
  replace(content) {
    [this.#result, this.#body.ariaBusy, this.exporter.disabled] = [undefined, null, true];
    this.setRemark("");
    fill(this.#body, content);
  }

  /** @param {unknown} error @param {() => void} [retry] */
  fail(error, retry) {
    this.replace(failure(error, retry));
  }

  markBusy() {
    this.#body.ariaBusy = "true";
    this.exporter.disabled = true;
  }

  /** @param {Content} status */
  setStatus(status) {
    fill(this.#status, status);
  }

  /** @param {string} text */
  setRemark(text) {
    this.#remark.textContent = text;
  }

  /** @param {Result} result */
  #columns({ columns }) {
    return this.panel.columns?.flatMap((name) => columns.filter((it) => it.name === name)) ?? columns;
  }

  /** @param {Result} result */
  #render(result) {
    const [{ type, plot, title }, columns] = [this.panel, this.#columns(result)];
    if (this.chart && plot && !this.#asTable) {
      if (!this.chart.element.isConnected) fill(this.#body, this.chart.element);
      this.chart.draw(type === "line" ? "line" : "bar", plot, result).catch((error) => this.fail(error));
    } else if (type === "figures") {
      fill(
        this.#body,
        terms(
          "figures",
          columns.map((it) => [words(it.name), readable(result.rows[0][it.name], it)]),
        ),
      );
    } else {
      const leading = columns.find((it) => Object.values(this.panel.drill?.set ?? {}).includes(it.name)) ?? columns[0];
      /** @type {(column: Column) => import("../../parts/table.js").Spec} */
      const spec = (column) => {
        const text = formatter(column, result.rows);
        return [
          words(column.name),
          (row) => this.#linked(row, text(row), column === leading),
          isNumeric(column) ? "number" : undefined,
        ];
      };
      fill(this.#body, table(title, columns.map(spec), result.rows, "", this.#opened));
    }
  }

  /** A filter without a value lets everything pass, so none can ask for a missing one. @param {Row} row */
  #canDrill(row) {
    return Object.values(this.panel.drill?.set ?? {}).every((column) => exact(row[column]) !== "");
  }

  /** @param {Row} row @param {string} text @param {boolean} leads */
  #linked(row, text, leads) {
    const { drill } = this;
    if (!drill || !leads || !this.#canDrill(row)) return text;
    const click = (/** @type {MouseEvent} */ event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      drill.follow(row);
    };
    return h("a", { href: drill.href(row), click }, text);
  }
}
