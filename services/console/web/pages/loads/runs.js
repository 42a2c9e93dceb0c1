import { get } from "../../parts/api.js";
import { badge, h, prose } from "../../parts/dom.js";
import { number, time } from "../../parts/format.js";
import { link } from "../../parts/links.js";
import { empty, eventually } from "../../parts/states.js";
import { table } from "../../parts/table.js";

/** @param {string} pipeline @param {{table?: string, troubled?: boolean}} only @param {AbortSignal} signal */
export function runs(pipeline, only, signal) {
  const inputs = (/** @type {Row} */ run) =>
    Object.entries(run.inputs ?? {})
      .map(([name, version]) => `${name} ${version == null ? "(empty)" : `v${version}`}`)
      .join(", ");
  const made = (/** @type {Row} */ run) =>
    `${run.version == null ? "" : `v${run.version}`}${inputs(run) && ` from ${inputs(run)}`}`.trim();
  const show = (/** @type {Row[]} */ found) => {
    if (!found.length)
      return empty(
        only.troubled ? "No run has failed" : "Nothing has run yet",
        "A model runs once its inputs have rows.",
      );
    return table(
      "Runs",
      [
        ["Started (UTC)", (it) => time(it.started_at)],
        ["Job", (it) => it.name],
        ["Table", (it) => h("a", { href: link.table(pipeline, it.table_name) }, it.table_name)],
        ["Status", (it) => (it.error ? badge("failed", "bad") : badge("succeeded", "good"))],
        ["Seconds", (it) => Number(it.duration_seconds).toFixed(2), "number"],
        ["Rows", (it) => number(it.row_count), "number"],
        ["Result", (it) => (it.error ? h("span", { class: "bad" }, prose(it.error)) : made(it) || it.detail)],
      ],
      found,
      only.table ? "" : "tall",
    );
  };
  return eventually(signal, () => get([pipeline, "runs"], signal, only), show, 3000);
}
