// Panels that show a live window.

import { badge } from "../../parts/dom.js";
import { countdown, exact, isNumeric, isTime, time } from "../../parts/format.js";
import { empty } from "../../parts/states.js";
import { setting } from "./filters.js";

/** Long enough for the ranks of one commit to arrive together. */
const SETTLE = 120;

/**
 * @param {LiveFeed} feed @param {import("./live-window.js").LiveWindow} window
 * @param {import("./view.js").PanelView} view @param {AbortSignal} signal
 */
export function pushed(feed, window, view, signal) {
  /** @type {Choices} */
  let choices = {};
  /** @type {Row | undefined} A row of the window that is shown. */
  let current;
  let [isDue, shown] = [false, ""];

  const remark = () => {
    if (window.trouble) return window.trouble;
    if (window.isTruncated)
      return "Some rows are missing: the window has more than fit in --live-memory, or in a page.";
    if (!current) return "";
    const [start, end, left] = [
      time(current.window_start),
      time(current.window_end),
      Date.parse(current.window_end) - window.now(),
    ];
    const span = `${start.slice(0, 16)} to ${end.slice(start.startsWith(end.slice(0, 10)) ? 11 : 0, 16)} UTC`;
    return left > 0 ? `${span} · ${countdown(left)} left` : `The latest window with rows: ${span}`;
  };
  const render = () => {
    isDue = false;
    const pill = window.trouble
      ? badge("Reconnecting", "warn")
      : window.isReady
        ? badge("Live", "good")
        : badge("Connecting", "muted");
    pill.classList.add("live");
    view.setStatus(pill);
    if (!window.isReady) return view.setRemark(remark());
    const end = feed.only_current && window.currentEnd();
    const all = [...window.rows.values()].filter((row) => !end || row.window_end === end);
    current = end ? all[0] : undefined;
    const rows = chosenRows(all, feed, choices, window.table.columns);
    const state = JSON.stringify([all.length > 0, rows]);
    if (state !== shown && all.length) view.show({ columns: window.table.columns, rows });
    else if (state !== shown) view.replace(empty("No rows yet", "They show here the moment they arrive."));
    shown = state;
    view.setRemark(remark());
  };
  const soon = () => {
    if (!isDue) setTimeout(render, SETTLE);
    isDue = true;
  };
  window.addEventListener("change", soon);
  const clock = setInterval(
    () => (current && current.window_end !== window.currentEnd() ? soon() : view.setRemark(remark())),
    1000,
  );
  signal.addEventListener("abort", () => clearInterval(clock));
  return (/** @type {Choices} */ latest) => {
    if (JSON.stringify(latest) !== JSON.stringify(choices) || !shown) soon();
    choices = latest;
  };
}

/** @param {Row[]} all @param {LiveFeed} feed @param {Choices} choices @param {Column[]} columns */
function chosenRows(all, { matching, sort, limit }, choices, columns) {
  const wanted = Object.entries(matching)
    .map(([column, text]) => [column, setting(text, choices)])
    .filter(([, value]) => value);
  const equals = (/** @type {unknown} */ own, /** @type {string} */ value) =>
    typeof own === "number" ? own === Number(value) : exact(own) === value;
  const rows = all.filter((row) => wanted.every(([column, value]) => equals(row[column], value)));
  const column = columns.find((it) => it.name === sort?.[0]);
  if (column) {
    const value = (/** @type {Row} */ { [column.name]: it }) =>
      isNumeric(column) ? Number(it) : isTime(column) ? Date.parse(it) : exact(it);
    const order = (/** @type {Row} */ a, /** @type {Row} */ b) =>
      (value(a) > value(b) ? 1 : value(a) < value(b) ? -1 : 0) * (sort?.[1] ? -1 : 1);
    rows.sort((a, b) => Number(a[column.name] == null) - Number(b[column.name] == null) || order(a, b));
  }
  return rows.slice(0, limit ?? Infinity);
}
