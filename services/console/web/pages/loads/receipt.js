// What a load came to, and how its file was read.

import { badge, card, h, prose, terms } from "../../parts/dom.js";
import { count, number } from "../../parts/format.js";
import { link } from "../../parts/links.js";
import { notice } from "../../parts/states.js";
import { table } from "../../parts/table.js";

const DELIMITERS = new Map(Object.entries({ ",": "comma", ";": "semicolon", "\t": "tab", "|": "bar" }));

/** @param {Row} receipt */
export function verdict({ status, duplicate, rejected }) {
  if (duplicate) return badge("already loaded", "muted");
  return status === "loaded"
    ? badge(rejected ? "loaded, with rejects" : "loaded", rejected ? "warn" : "good")
    : badge(status, "bad");
}

/** @param {string} title @param {Row} receipt @param {{pipeline: string, stream: string} | null} readable @param {Content} [actions] */
export function receiptCard(title, receipt, readable, actions) {
  const { load_id: load, errors, rejected, error, duplicate } = receipt;
  const counts = ["received", "accepted", "rejected", ...(receipt.filtered ? ["filtered"] : [])];
  const browse =
    readable &&
    h("a", { href: link.loads(readable.pipeline, readable.stream, { tab: "rejects", load }) }, "Browse its rejects");
  const rejects = table(
    "Rejected rows",
    [
      ["Line", (it) => String(it.line), "number"],
      ["Column", (it) => it.column],
      ["Value", (it) => it.value && h("code", {}, it.value)],
      ["Reason", (it) => prose(it.reason)],
    ],
    errors,
  );
  const shown = errors.length < rejected ? `The first ${errors.length} rejects` : "Rejects";
  return card(
    { title: [title, " ", verdict(receipt)], note: `Load ${load}`, actions, kind: "receipt" },
    duplicate &&
      notice("muted", "The same content was loaded before, so nothing was added. This is that load's receipt."),
    error &&
      notice("bad", receipt.status === "failed" ? "Every row was rejected, for the reasons below." : prose(error)),
    terms(
      "figures",
      counts.map((name) => [`Rows ${name}`, number(receipt[name])]),
    ),
    h(
      "div",
      { class: "grid" },
      receipt.read_as && h("div", { class: "half" }, h("h3", {}, "How it was read"), reading(receipt)),
      errors.length > 0 &&
        h("div", { class: "half" }, h("h3", {}, shown), rejects, receipt.status !== "refused" && browse),
    ),
  );
}

/** @param {Row} receipt */
function reading({ read_as: read, ignored_columns, missing_columns, skipped, completeness, unmatched, warnings }) {
  const each = (
    /** @type {Row | undefined} */ all,
    /** @type {(name: string, value: any) => string | false} */ describe,
  ) =>
    Object.entries(all ?? {})
      .map(([name, value]) => describe(name, value))
      .filter(Boolean)
      .join(", ");
  const header = read.header_line
    ? `line ${read.header_line}`
    : read.delimiter && "none; columns are in the order of the fields";
  return terms("facts", [
    ["Warnings", warnings?.join(". ")],
    ["Format", [read.format, read.compression && `, in ${read.compression}`]],
    ["File in the archive", read.member],
    ["Sheet", read.sheet],
    ["Records", read.records],
    ["Encoding", read.encoding],
    ["Delimiter", DELIMITERS.get(read.delimiter) ?? read.delimiter],
    ["Header", header],
    ["Quotes", read.quotes === false && "taken as text"],
    ["Order of dates", each(read.date_order, (name, order) => `${name}: ${order}`)],
    ["Decimal mark", each(read.decimal, (name, mark) => `${name}: ${mark}`)],
    ["Ignored columns", ignored_columns?.join(", ")],
    ["Missing columns", missing_columns?.join(", ")],
    ["Skipped lines", skipped?.map((/** @type {Row} */ it) => it.line).join(", ")],
    ["Partly empty", each(completeness, (name, share) => share < 1 && `${name} ${Math.floor(100 * share)}% filled`)],
    ["Keys not found", each(unmatched, (name, { rows }) => `${count(rows, "row")} in ${name}`)],
  ]);
}
