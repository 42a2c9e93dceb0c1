// One table.

import { get } from "../../parts/api.js";
import { badge, card, h, heading, terms } from "../../parts/dom.js";
import { bytes, number, time } from "../../parts/format.js";
import { graph, isMain } from "../../parts/graph.js";
import { firstRows, link } from "../../parts/links.js";
import { empty, eventually, failure } from "../../parts/states.js";
import { table } from "../../parts/table.js";
import { runs } from "../loads/runs.js";
import { quality } from "./quality.js";

/** @param {Page} page */
export function details({ outline, names: [owner, name], signal }) {
  const pipeline = outline.pipelines.find((it) => it.name === owner);
  const own = pipeline?.tables.find((it) => it.name === name);
  if (!pipeline || !own) return null;
  /** @type {(what: string, show: (rows: Row[]) => Content) => Element} */
  const part = (what, show) => eventually(signal, () => get([owner, "tables", name, what], signal), show, 10_000);
  const lineage = graph(owner, relatives(pipeline.tables, own), signal, name).element;
  return [
    heading(`${owner}.${name}`, own.description),
    summary(owner, own, signal),
    h(
      "div",
      { class: "grid" },
      card({ title: "Columns" }, columns(own)),
      card({ title: "Lineage" }, lineage, own.sql && h("pre", {}, own.sql.trim())),
      card(
        { title: "Quality", note: "The results of its checks, oldest to newest." },
        part("checks", quality(own, signal)),
      ),
      own.lake &&
        own.partition &&
        card({ title: "Partitions", note: `By ${own.partition}.`, kind: "half" }, part("partitions", partitions)),
      own.lake &&
        card(
          { title: "Versions", note: "The latest commits to its Delta log.", kind: own.partition ? "half" : "" },
          part("versions", versions),
        ),
      (own.kind === "model" || own.kind === "learner") &&
        card({ title: "Runs", note: "With the version of each input." }, runs(owner, { table: name }, signal)),
    ),
  ];
}

/** What it is made from, and what is made from it. @param {Table[]} tables Each after its inputs. @param {Table} own */
function relatives(tables, own) {
  const [before, after] = [new Set([own.name]), new Set([own.name])];
  for (const it of tables.toReversed()) if (before.has(it.name)) it.inputs.forEach((input) => before.add(input));
  for (const it of tables) if (it.inputs.some((input) => after.has(input))) after.add(it.name);
  return tables.filter((it) => before.has(it.name) || (after.has(it.name) && isMain(it)));
}

/** @param {string} pipeline @param {Table} own @param {AbortSignal} signal */
function summary(pipeline, own, signal) {
  const sizes = (/** @type {TableState | null} */ state) => {
    if (state?.error) return failure(state.error);
    if (!state) return null;
    return terms("figures", [
      ["Rows in its files", number(state.rows)],
      ["Files", number(state.files)],
      ["Size", bytes(state.bytes)],
      ["Version", String(state.version ?? "–")],
    ]);
  };
  const facts = terms("facts", [
    ["Owner", own.owner],
    [
      "Readable by",
      own.access.map((groups) => groups.join(" or ")).join("; and by ") || "every key that may read the pipeline",
    ],
    ["Key", own.key.join(", ")],
    ["Topic", own.topic && h("code", {}, own.topic)],
    ["Kept in", [own.lake && "the lake", own.postgres && "Postgres"].filter(Boolean).join(" and ")],
  ]);
  const actions = [
    own.kind === "stream" && h("a", { class: "button", href: link.loads(pipeline, own.name) }, "Loads"),
    own.lake && h("a", { class: "button primary", href: link.sql(firstRows(pipeline, own.name)) }, "Query it"),
  ];
  const load = async () => (await get([pipeline, "tables"], signal))[own.name] ?? null;
  return card({ title: badge(own.kind, "muted"), actions }, own.lake && eventually(signal, load, sizes, 3000), facts);
}

/** @param {Table} own */
function columns(own) {
  return table(
    "Columns",
    [
      ["Name", (it) => h("span", { class: it.name.startsWith("_") && "muted" }, it.name), "name"],
      ["Type", (it) => h("code", {}, it.type)],
      ["Nulls", (it) => (it.required ? "never" : "allowed")],
      ["Note", (it) => it.note],
    ],
    own.columns,
  );
}

/** @param {Row[]} found */
function partitions(found) {
  if (!found.length) return empty("No partitions yet", "The first comes with the first rows.");
  const status = (/** @type {Row} */ it) =>
    it.status === "deleted" ? badge("deleted", "muted") : it.completed_at ? badge("complete", "good") : "open";
  return table(
    "Partitions",
    [
      ["Partition", (it) => it.partition],
      ["Status", status],
      ["Files", (it) => number(it.files), "number"],
      ["Rows", (it) => number(it.row_count), "number"],
      ["Size", (it) => bytes(it.bytes), "number"],
    ],
    found,
  );
}

/** @param {Row[]} found */
function versions(found) {
  if (!found.length) return empty("No versions yet", "The table has not been written.");
  return table(
    "Versions",
    [
      ["Version", (it) => String(it.version), "number"],
      ["Committed (UTC)", (it) => time(it.time)],
      ["Operation", (it) => it.operation],
      ["Files", (it) => `+${it.files_added} −${it.files_removed}`, "number"],
    ],
    found,
  );
}
