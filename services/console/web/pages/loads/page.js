// Loading files, and what became of earlier loads.

import { get } from "../../parts/api.js";
import { card, field, fill, h, heading, options } from "../../parts/dom.js";
import { bytes, number, time } from "../../parts/format.js";
import { go, link } from "../../parts/links.js";
import { empty, eventually } from "../../parts/states.js";
import { table } from "../../parts/table.js";
import { receiptCard, verdict } from "./receipt.js";
import { rejects } from "./rejects.js";
import { runs } from "./runs.js";
import { uploader } from "./upload.js";

/** @param {Page} page */
export function loads({ outline, params, signal }) {
  const head = heading(
    "Loads",
    "Every file or request is a load, with a receipt. Rows that break a rule are kept as rejects.",
  );
  const all = outline.pipelines.flatMap((pipeline) =>
    pipeline.streams.map((stream) => ({ pipeline, stream, id: `${pipeline.name}.${stream}` })),
  );
  const chosen = params.has("stream") ? all.find((it) => it.id === params.get("stream")) : all[0];
  if (!chosen) return [head, empty("There is no such stream", "Or this key may neither load nor read it.")];
  const [{ pipeline, stream }, tab, troubled] = [chosen, params.get("tab") ?? "", params.has("troubled")];

  const picker = h(
    "select",
    { class: "wide", name: "stream" },
    options(
      all.map((it) => it.id),
      chosen.id,
    ),
  );
  picker.addEventListener("change", () =>
    go(link.loads(all[picker.selectedIndex].pipeline.name, all[picker.selectedIndex].stream, { tab })),
  );
  const tabs = Object.entries({ "": "Loads", rejects: "Rejects", runs: "Runs" }).map(([name, text]) =>
    h("a", { href: link.loads(pipeline.name, stream, { tab: name }), "aria-current": name === tab && "page" }, text),
  );
  const change = () => go(link.loads(pipeline.name, stream, { tab, troubled: !troubled }));
  const toggle = h(
    "label",
    { class: "row small" },
    h("input", { type: "checkbox", checked: troubled, change }),
    "Only those with errors",
  );
  const readable = pipeline.tables.find((it) => it.name === stream);

  const body = () => {
    if (tab === "runs") {
      const note = `Models, training and upkeep in ${pipeline.name}.`;
      return card({ title: "Latest runs", note, actions: toggle }, runs(pipeline.name, { troubled }, signal));
    }
    if (tab === "rejects" && readable) return rejects(pipeline, stream, params, signal);
    return [
      pipeline.may.ingest && uploader(pipeline.name, stream, Boolean(readable), signal),
      readable && history(pipeline.name, stream, { troubled, toggle }, signal),
    ];
  };
  return [
    head,
    field("Stream", picker),
    readable && h("nav", { class: "tabs", "aria-label": "Loads, rejects and runs" }, tabs),
    body(),
  ];
}

/** @param {string} pipeline @param {string} stream @param {{troubled: boolean, toggle: Element}} only @param {AbortSignal} signal */
function history(pipeline, stream, { troubled, toggle }, signal) {
  const opened = h("div", { class: "stack", tabindex: -1 });
  const open = (/** @type {Row} */ load) => {
    fill(
      opened,
      receiptCard(load.file_name ?? `Load of ${time(load.ingested_at)}`, load.receipt, { pipeline, stream }),
    );
    opened.focus();
  };
  const show = (/** @type {Row[]} */ loads) => {
    if (!loads.length)
      return empty(troubled ? "No load has errors" : "Nothing has been loaded yet", "Loads show here as they arrive.");
    return table(
      "Latest loads",
      [
        [
          "Arrived (UTC)",
          (it) =>
            h("button", { class: "link", click: () => open(it), title: "Show its receipt" }, time(it.ingested_at)),
        ],
        ["File", (it) => it.file_name ?? "–"],
        ["Source", (it) => it.source],
        ["Status", (it) => verdict(it.receipt)],
        ["Size", (it) => bytes(it.bytes), "number"],
        ["Accepted", (it) => number(it.receipt.accepted), "number"],
        ["Rejected", (it) => number(it.receipt.rejected), "number"],
      ],
      loads,
    );
  };
  const list = eventually(signal, () => get([pipeline, "loads"], signal, { table: stream, troubled }), show, 2000);
  return [card({ title: "Latest loads", actions: toggle }, list), opened];
}
