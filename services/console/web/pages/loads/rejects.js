// A stream's open rejects by reason, and replaying them.

import { address, get, json, request } from "../../parts/api.js";
import { save } from "../../parts/csv.js";
import { card, fill, h, prose } from "../../parts/dom.js";
import { count, number } from "../../parts/format.js";
import { link } from "../../parts/links.js";
import { action, empty, eventually, failure, loading, notice } from "../../parts/states.js";
import { table } from "../../parts/table.js";
import { receiptCard } from "./receipt.js";

/** @param {Pipeline} pipeline @param {string} stream @param {URLSearchParams} params @param {AbortSignal} signal */
export function rejects({ name, may }, stream, params, signal) {
  const [load, column, reason] = ["load", "column", "reason"].map((it) => params.get(it));
  const [selection, route] = [{ load, column, reason }, [name, "rejects", stream]];
  const path = (/** @type {string} */ verb) => address(["console", "api", ...route, verb], selection);
  const page = (/** @type {Row} */ more) => link.loads(name, stream, { tab: "rejects", ...more });
  const report = h("div", { class: "stack", "aria-live": "polite" });

  const replay = async (/** @type {File | undefined} */ body) => {
    fill(report, loading("Replaying, once the lake has caught up"));
    const { receipts, left_out } = await json(path("replay"), { method: "POST", body });
    fill(
      report,
      left_out.map((/** @type {string} */ why) => notice("warn", prose(`Left out: ${why}.`))),
      receipts.length
        ? receipts.map((/** @type {Row} */ it) => receiptCard("Replay", { ...it, read_as: null }, null))
        : notice("muted", "There is nothing to replay."),
    );
  };
  const mended = h("input", { type: "file", hidden: true });
  mended.addEventListener("change", async () => {
    const [file] = mended.files ?? [];
    if (file?.size) await replay(file).catch((error) => fill(report, failure(error)));
    else fill(report, failure("That file is empty."));
    mended.value = "";
  });
  const actions = [
    action("Export CSV", "", report, async () =>
      save(`${stream}_rejects`, await (await request(path("export"))).blob()),
    ),
    may.admin && [
      mended,
      h("button", { click: () => mended.click() }, "Replay a mended file…"),
      action(reason ? "Replay these" : "Replay all", "primary", report, () => replay(undefined)),
    ],
  ];

  const reasons = (/** @type {Row} */ { total, reasons }) => {
    if (!total) return empty("No open rejects", "New ones show here once the lake has them, within seconds.");
    /** @type {import("../../parts/table.js").Spec[]} */
    const columns = [
      ["Rows", (it) => number(it.count), "number"],
      [
        "Reason",
        (it) =>
          h(
            "a",
            { href: page({ load, column: it.column, reason: it.reason }) },
            prose(`${it.column ?? ""} ${it.reason}`),
          ),
      ],
      ["Code", (it) => it.code],
      ["First value", (it) => it.value && h("code", {}, it.value)],
    ];
    return [h("p", {}, `${count(total, "open reject")}.`), table("Reasons", columns, reasons)];
  };
  const rows = (/** @type {Row[]} */ found) => {
    if (!found.length)
      return empty("None of these is open", "They have been replayed, or their file has been loaded again.");
    /** @type {import("../../parts/table.js").Spec[]} */
    const columns = [
      ["File", (it) => it.file_name || it.source],
      ["Line", (it) => it.line, "number"],
      ["Value", (it) => it.value && h("code", {}, it.value)],
      ["The row as it came", (it) => h("code", {}, it.original)],
    ];
    return table("Rejected rows", columns, found, "tall");
  };
  const list = reason
    ? eventually(
        signal,
        whenChanged(name, stream, signal, () => get([...route, "rows"], signal, selection)),
        rows,
        2000,
      )
    : eventually(
        signal,
        whenChanged(name, stream, signal, () => get([...route, "reasons"], signal, selection)),
        reasons,
        2000,
      );

  const advice = `Mend the rules and replay, or export the rows, mend them and replay that file.${may.admin ? "" : " Replaying needs an admin key."}`;
  const note = [
    load && `Of load ${load}. `,
    reason ? "The first 100. " : !load && advice,
    (load || reason) && h("a", { href: page({}) }, "All reasons"),
  ];
  return [
    card({ title: reason ? prose(`${column ?? ""} ${reason}`) : "Open rejects by reason", note, actions }, list),
    report,
  ];
}

/**
 * Finding the open ones reads both tables, so it is done again only when one has changed, and less often the longer it takes.
 * @param {string} pipeline @param {string} stream @param {AbortSignal} signal @param {() => Promise<any>} load
 */
function whenChanged(pipeline, stream, signal, load) {
  let known = { contents: "", answer: undefined, until: 0 };
  return async () => {
    const /** @type {TableStates} */ states = await get([pipeline, "tables"], signal);
    const [rows, rejected] = [states[stream], states[`${stream}_rejects`]];
    const [contents, began] = [`${rows?.content} ${rejected?.content}`, Date.now()];
    if (contents === known.contents || began < known.until) return known.answer;
    const answer = await load();
    known = { contents, answer, until: began + 5 * (Date.now() - began) };
    return answer;
  };
}
