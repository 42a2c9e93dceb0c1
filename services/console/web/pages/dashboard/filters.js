// A dashboard's filters. Their values reach a query only as bound parameters.

import { query } from "../../parts/api.js";
import { field, fill, h, options } from "../../parts/dom.js";
import { exact } from "../../parts/format.js";
import { notice } from "../../parts/states.js";
import { refresher } from "./refresher.js";

const MAX_OPTIONS = 2000;
/** @type {Record<Filter["type"], [fits: (text: string) => boolean, what: string]>} */
const TYPES = {
  text: [() => true, "text"],
  int: [(text) => /^-?\d+$/.test(text), "a whole number"],
  float: [(text) => text.trim() !== "" && Number.isFinite(Number(text)), "a number"],
  date: [(text) => /^\d{4}-\d\d-\d\d$/.test(text) && !Number.isNaN(Date.parse(text)), "a date like 2026-03-01"],
};

/** A value that does not fit its filter counts as none. @param {Filter[]} filters @param {Record<string, string>} given */
export function choicesOf(filters, given) {
  /** @type {{choices: Choices, mistakes: Map<string, string>}} */
  const { choices, mistakes } = { choices: {}, mistakes: new Map() };
  for (const { name, label, type, values, default: usual } of filters) {
    const [fits, what] = values
      ? [(/** @type {string} */ it) => values.includes(it), `one of ${values.join(", ")}`]
      : TYPES[type];
    if (given[name] && !fits(given[name]))
      mistakes.set(name, `${label} must be ${what}, so “${given[name]}” is not applied.`);
    const text = (!mistakes.has(name) && given[name]) || usual;
    // The server casts a whole number that a double cannot hold.
    choices[name] =
      text !== null && (type === "float" || (type === "int" && Number.isSafeInteger(Number(text))))
        ? Number(text)
        : text;
  }
  return { choices, mistakes };
}

/** @param {Feed} feed @param {Choices} choices */
export function parameters({ filters }, choices) {
  return Object.fromEntries(filters.map((name) => [name, choices[name]]));
}

/** A value of the pipeline file, which may be a `$filter`. @param {string} text @param {Choices} choices */
export function setting(text, choices) {
  return text.startsWith("$") ? exact(choices[text.slice(1)]) : text;
}

/** @param {string} pipeline @param {Filter[]} filters @param {(changes: Record<string, string>) => void} choose @param {AbortSignal} signal */
export function filterBar(pipeline, filters, choose, signal) {
  const controls = filters.map((filter) =>
    control(pipeline, filter, (value) => choose({ [filter.name]: value }), signal),
  );
  const clear = () => choose(Object.fromEntries(filters.map((it) => [it.name, ""])));
  const [reset, report] = [h("button", { click: clear }, "Reset"), h("div", { class: "stack" })];
  const fields = h(
    "div",
    { class: "row fields", role: "group", "aria-label": "Filters" },
    controls.map((it) => it.element),
    reset,
  );
  return {
    element: filters.length > 0 && [fields, report],
    /** @param {Record<string, string>} given @param {Choices} choices @param {Map<string, string>} mistakes @param {TableStates} [states] */
    update(given, choices, mistakes, states) {
      controls.forEach((it) => it.update(given, choices, states));
      reset.hidden = !Object.values(given).some(Boolean);
      fill(
        report,
        [...mistakes.values()].map((text) => notice("warn", text)),
      );
    },
  };
}

/** @param {string} pipeline @param {Filter} filter @param {(value: string) => void} choose @param {AbortSignal} signal */
function control(pipeline, { name, label, type, values, options: feed, default: usual }, choose, signal) {
  const mode = { text: "text", int: "numeric", float: "decimal", date: null }[type];
  const input =
    values || feed
      ? h("select", { name })
      : h("input", { name, type: type === "date" ? "date" : "text", inputmode: mode, placeholder: usual ?? "Any" });
  input.addEventListener("change", () => choose(input.value));
  let [offered, chosen, shown] = [values ?? [], "", ""];
  // Only when something has changed, or typing would be undone and an open list closed.
  const show = () => {
    const state = JSON.stringify([offered, chosen]);
    if (state === shown) return;
    shown = state;
    const all = [...new Set([...offered, chosen])].filter(Boolean);
    if (input instanceof HTMLSelectElement)
      fill(input, usual === null && options([["", "All"]], chosen), options(all, chosen));
    input.value = chosen;
  };
  const refresh =
    feed &&
    refresher(
      feed,
      signal,
      async (choices, own) => {
        const { columns, rows } = await query({ sql: feed.sql, pipeline, params: parameters(feed, choices) }, own);
        offered = rows.slice(0, MAX_OPTIONS).map((row) => exact(row[columns[0].name]));
        input.title = "";
        show();
      },
      { failed: (error) => (input.title = `The choices cannot be read: ${error}`) },
    );
  return {
    element: field(label, input),
    /** @param {Record<string, string>} given @param {Choices} choices @param {TableStates} [states] */
    update(given, choices, states) {
      chosen = given[name] || (usual ?? "");
      show();
      refresh?.(choices, states);
    },
  };
}
