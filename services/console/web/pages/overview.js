// Each pipeline as a graph, with how it is doing.

import { get } from "../parts/api.js";
import { badge, card, fill, h, heading, prose, svg, terms } from "../parts/dom.js";
import { ago, count, number, time } from "../parts/format.js";
import { graph, isMain } from "../parts/graph.js";
import { link } from "../parts/links.js";
import { empty, eventually, notice } from "../parts/states.js";

/** The server sums up the last minute in so many steps. */
const STEPS = 12;
const STEP_SECONDS = 5;
const MEANINGS = {
  Stream:
    "Rows that have passed their checks, in a Kafka topic and in the lake's Parquet files. The others are rejects.",
  Window: "Sums over a stretch of event time. They change with each row, and reach the lake when they are final.",
  Model: "A table that SQL computes from others, whenever those change. A learner is trained in the same way.",
  Watermark: "How far event time has come. Windows that end before it are final, and a late row amends them.",
  Lag: "Messages that are waiting to be counted or stored. It rises and falls with each commit.",
};

/** @param {Page} page */
export function overview({ outline, signal }) {
  const lead = "Rows are validated into streams, summed up in windows and built into models. Times are in UTC.";
  const readable = outline.pipelines.filter((pipeline) => pipeline.tables.length > 0);
  const nothing = empty(
    "This key may read no table",
    "If it may load rows, go to ",
    h("a", { href: "/console/loads" }, "Loads"),
    ".",
  );
  const legend = card({ title: "How to read this", kind: "small" }, terms("facts", Object.entries(MEANINGS)));
  return [
    heading("Overview", lead),
    readable.length ? [readable.map((it) => pipelineCard(it, signal)), legend] : nothing,
  ];
}

/** @param {Pipeline} pipeline @param {AbortSignal} signal */
function pipelineCard(pipeline, signal) {
  const { name, tables, dashboards, streams } = pipeline;
  const [drawing, health] = [graph(name, tables.filter(isMain), signal), h("span", { role: "status" })];
  const load = () =>
    get([name, "status"], signal).then(
      // The minute is part of the answer, so that "5 minutes ago" moves on.
      (status) => ({ ...status, minute: new Date().getMinutes() }),
      (error) => {
        fill(health, badge("Unknown", "muted"));
        throw error;
      },
    );
  const show = (/** @type {Status} */ status) => {
    const troubles = [...status.troubles, ...recentTroubles(status)];
    for (const table of tables) {
      const lines = drawing.lines.get(table.name);
      if (lines) fill(lines, figures(table, status), mark(troubles.filter((it) => it.table === table.name)));
    }
    drawing.flow((status.traffic ?? []).filter((it) => it.steps_ago < 2 && it.accepted > 0).map((it) => it.stream));
    fill(health, mark(troubles) || badge("Healthy", "good"));
    const isEmpty = !status.traffic?.length && Object.values(status.tables).every((it) => !it?.content);
    const first = h("a", { href: link.loads(name, streams[0]) }, "Drop a file on the Loads page");
    const trouble = (/** @type {Status["troubles"][0]} */ { table, grave, text }) =>
      notice(grave ? "bad" : "warn", [table && [h("a", { href: link.table(name, table) }, table), ": "], prose(text)]);
    return [
      isEmpty &&
        streams.length > 0 &&
        notice("muted", ["No rows have arrived yet. ", first, ", or post one to a source."]),
      h("div", { class: "troubles" }, troubles.map(trouble)),
      h("p", { class: "muted small audit" }, lastAudit(name, status.audit)),
    ];
  };
  const actions = dashboards.map((it) => h("a", { class: "button", href: link.dashboard(name, it.name) }, it.title));
  return card({ title: [name, " ", health], actions }, drawing.element, eventually(signal, load, show, 2000));
}

/** @param {Status["troubles"]} troubles */
function mark(troubles) {
  const grave = troubles.filter((it) => it.grave).length;
  return (
    troubles.length > 0 &&
    h("span", {}, grave ? badge(count(grave, "problem"), "bad") : badge(count(troubles.length, "warning"), "warn"))
  );
}

/** @param {Status} status @returns {Status["troubles"]} */
function recentTroubles({ traffic, audit }) {
  const failed = [
    ...Map.groupBy(
      (traffic ?? []).filter((it) => it.failed > 0),
      (it) => it.stream,
    ).keys(),
  ];
  const differing = audit?.checks.filter((it) => it.differences) ?? [];
  return [
    ...failed.map((table) => ({
      table,
      grave: false,
      text: "a load of the last minute was refused, or had only rejects",
    })),
    ...differing.map((it) => ({
      table: null,
      grave: true,
      text: `The last audit found ${count(it.differences ?? 0, "difference")} in \`${it.table}\`: ${it.check}`,
    })),
  ];
}

/** @param {string} pipeline @param {Status["audit"]} audit */
function lastAudit(pipeline, audit) {
  if (!audit)
    return prose(`No audit yet. \`tidemark audit ${pipeline}\` compares receipts, topics, the lake and Postgres.`);
  const agreeing = audit.checks.filter((it) => it.differences === 0).length;
  const unchecked = audit.checks.filter((it) => it.differences === null).length;
  const verdict = `${agreeing} of ${count(audit.checks.length - unchecked, "comparison")} agree${unchecked ? `, and ${unchecked} could not be made` : ""}.`;
  return ["Last audit ", h("span", { title: time(audit.ended_at) }, ago(audit.ended_at)), `: ${verdict}`];
}

/** @param {Table} table @param {Status} status */
function figures({ name, kind, shape, lake, has_primary_key }, { tables, consumers, traffic }) {
  const line = (/** @type {Content} */ text, title = "") => h("span", { title: title || null }, text);
  const [state, own] = [tables[name], consumers.filter((it) => it.table === name)];
  const size = kind === "learner" ? "trained" : count(state?.rows ?? 0, has_primary_key ? "row version" : "row");
  const waiting =
    kind === "learner" ? "not trained yet" : kind === "model" ? "not computed yet" : "no rows in the lake yet";
  const aside = Object.entries({ "rejected so far": tables[`${name}_rejects`], late: tables[`${name}_late`] }).filter(
    ([, it]) => it?.rows,
  );
  const [least, greatest] = own.find((it) => it.watermarks)?.watermarks ?? [];
  const lag = own.reduce((sum, it) => sum + it.lag, 0);
  return [
    lake &&
      line([
        state?.content ? size : waiting,
        aside.map(([what, it]) => [" · ", h("span", { class: "warn" }, `${number(it?.rows ?? 0)} ${what}`)]),
      ]),
    (kind === "model" || kind === "learner") &&
      state?.changed_at &&
      line(ago(state.changed_at), time(state.changed_at)),
    kind === "window" &&
      shape !== "running" &&
      greatest &&
      line(`watermark ${time(greatest).slice(0, 16)}`, `Its partitions' are from ${time(least)} to ${time(greatest)}`),
    own.length > 0 &&
      line(
        `lag ${number(lag)}`,
        `Offsets still to commit: ${own.map((it) => `${it.step} ${number(it.lag)}`).join(", ")}`,
      ),
    kind === "stream" && traffic && rate(traffic.filter((it) => it.stream === name)),
  ];
}

/** @param {Traffic[]} steps */
function rate(steps) {
  const rows = (/** @type {Traffic[]} */ some) => some.reduce((sum, it) => sum + it.accepted, 0);
  const perSecond = rows(steps.filter((it) => it.steps_ago < 2)) / (2 * STEP_SECONDS);
  const most = Math.max(1, ...steps.map((it) => it.accepted));
  const bar = (/** @type {Traffic} */ { steps_ago, accepted }) => {
    const height = Math.max(0.6, (10 * accepted) / most);
    return svg("rect", { x: STEPS - 1 - Math.max(0, steps_ago), y: 10 - height, width: 0.8, height });
  };
  const frame = { class: "spark", viewBox: `0 0 ${STEPS} 10`, preserveAspectRatio: "none", "aria-hidden": "true" };
  return h(
    "span",
    { title: `${count(rows(steps), "row")} in the last minute` },
    `${perSecond < 10 ? perSecond : number(Math.round(perSecond))} rows/s`,
    rows(steps) > 0 && svg("svg", frame, steps.map(bar)),
  );
}
