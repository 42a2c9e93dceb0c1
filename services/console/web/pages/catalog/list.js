// All tables.

import { address, get } from "../../parts/api.js";
import { badge, card, field, fill, h, heading } from "../../parts/dom.js";
import { bytes, number, time } from "../../parts/format.js";
import { isMain } from "../../parts/graph.js";
import { link } from "../../parts/links.js";
import { empty, failure } from "../../parts/states.js";
import { table } from "../../parts/table.js";
import { details } from "./details.js";

/** @param {Page} page */
export function catalog(page) {
  if (page.names.length > 1) return details(page);
  const { outline, params, signal } = page;
  const [lists, report] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  const search = h("input", {
    type: "search",
    class: "wide",
    value: params.get("q"),
    placeholder: "A table, a column or an owner",
  });
  /** @type {Map<string, TableStates>} */
  const states = new Map();
  const show = () => {
    const cards = outline.pipelines
      .map((it) => list(it, states.get(it.name), search.value.trim().toLowerCase()))
      .filter(Boolean);
    fill(lists, cards.length ? cards : empty("No table matches", "Only those that this key may read are listed."));
  };
  search.addEventListener("input", () => {
    history.replaceState(null, "", address(["console", "catalog"], { q: search.value }));
    show();
  });
  for (const { name } of outline.pipelines.filter((it) => it.may.read)) {
    get([name, "tables"], signal)
      .then((found) => states.set(name, found))
      .then(show, (error) => fill(report, failure(error)));
  }
  show();
  return [
    heading("Catalog", "Every table, what it holds and where it comes from."),
    field("Search", search),
    report,
    lists,
  ];
}

/** @param {Pipeline} pipeline @param {TableStates | undefined} states @param {string} wanted */
function list({ name, tables }, states, wanted) {
  const matches = (/** @type {Table} */ it) =>
    [`${name}.${it.name}`, it.description, it.owner, ...it.columns.map((column) => column.name)].some((text) =>
      text?.toLowerCase().includes(wanted),
    );
  const found = tables.filter((it) => (wanted ? matches(it) : isMain(it) || states?.[it.name]?.content));
  const known = (/** @type {(state: TableState) => string} */ show) => (/** @type {Row} */ it) => {
    const state = states?.[it.name];
    return state?.content ? show(state) : "–";
  };
  /** @type {import("../../parts/table.js").Spec[]} */
  const columns = [
    [
      "Table",
      (it) => [
        h("a", { href: link.table(name, it.name) }, it.name),
        " ",
        it.access.length > 0 && badge("restricted", "muted"),
      ],
      "name",
    ],
    ["Kind", (it) => it.kind],
    ["Description", (it) => it.description],
    ["Owner", (it) => it.owner],
    ["Rows in files", known((it) => number(it.rows)), "number"],
    ["Size", known((it) => bytes(it.bytes)), "number"],
    ["Written (UTC)", known((it) => time(it.changed_at)), "number"],
  ];
  return (
    found.length > 0 && card({ title: name, kind: "listing" }, table(`Tables of ${name}`, columns, found, "whole"))
  );
}
