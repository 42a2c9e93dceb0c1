// Tables in columns, each to the right of what it is made from.

import { h, svg } from "./dom.js";
import { link } from "./links.js";

/** @typedef {{id: string, element: HTMLElement, inputs: string[], column: number, row: number}} Box */

/** Rejects and late rows are shown on the table that they belong to. @param {Table} table */
export function isMain({ kind }) {
  return kind !== "rejects" && kind !== "late";
}

/** @param {string} pipeline @param {Table} stream */
function source(pipeline, { name, sources }) {
  const short = (/** @type {string} */ address) => address.replace(/^\/v1\/ingest\/[^/]+/, "…");
  const lines = sources.map(([kind, address]) =>
    h("span", { title: address }, kind === "http" ? "POST " : `${kind} `, short(address)),
  );
  return h(
    "a",
    { class: "node source", href: link.loads(pipeline, name) },
    h("span", { class: "kind" }, "Source"),
    lines,
  );
}

/** @param {string} pipeline @param {Table} table @param {Element} lines */
function node(pipeline, table, lines) {
  const stores = [table.topic && "topic", table.lake && "lake", table.postgres && "Postgres"].filter(Boolean);
  return h(
    "a",
    { class: `node ${table.kind}`, href: link.table(pipeline, table.name) },
    h("span", { class: "kind" }, `${table.kind} → ${stores.join(", ")}`),
    h("strong", {}, table.name),
    table.inputs.length > 0 && h("span", { class: "from" }, `from ${table.inputs.join(", ")}`),
    lines,
  );
}

/** Each goes as near to the middle of its inputs as there is room. @param {Box[]} boxes @param {Omit<Box, "row">} box */
function place(boxes, box) {
  const rows = boxes.filter((it) => box.inputs.includes(it.id) && it.column < box.column).map((it) => it.row);
  const wanted = rows.length ? rows.reduce((sum, row) => sum + row) / rows.length : 0;
  const taken = boxes.filter((it) => it.column === box.column).map((it) => it.row);
  const free = Array.from({ length: Math.max(taken.length, ...boxes.map((it) => it.row)) + 1 }, (_, row) => row).filter(
    (row) => !taken.includes(row),
  );
  const [row] = free.sort((one, other) => Math.abs(one - wanted) - Math.abs(other - wanted));
  box.element.style.gridArea = `${row + 1} / ${box.column + 1}`;
  boxes.push({ ...box, row });
}

/** @param {Box} from @param {Box} to */
function curve({ element: from }, { element: to }) {
  const [x, y, endY] = [
    from.offsetLeft + from.offsetWidth,
    from.offsetTop + from.offsetHeight / 2,
    to.offsetTop + to.offsetHeight / 2,
  ];
  // A lookup joins two streams of one column.
  if (to.offsetLeft < x) return `M${x} ${y}C${x + 34} ${y} ${x + 34} ${endY} ${x} ${endY}`;
  const bend = Math.min(90, (to.offsetLeft - x) * 0.6);
  return `M${x} ${y}C${x + bend} ${y} ${to.offsetLeft - bend} ${endY} ${to.offsetLeft} ${endY}`;
}

/** @param {string} pipeline @param {Table[]} tables Each after its inputs. @param {AbortSignal} signal @param {string} [current] */
export function graph(pipeline, tables, signal, current) {
  /** @type {Box[]} */
  const boxes = [];
  const lines = new Map(tables.map((table) => [table.name, h("span", { class: "lines" })]));
  for (const table of tables) {
    const element = node(pipeline, table, lines.get(table.name) ?? h("span"));
    if (table.name === current) element.ariaCurrent = "true";
    const [id, inputs] = [table.name, [...table.inputs]];
    if (table.kind === "stream") {
      place(boxes, { id: `${id} source`, element: source(pipeline, table), inputs: [], column: 0 });
      inputs.push(`${id} source`);
    }
    const before = boxes.filter((it) => inputs.includes(it.id)).map((it) => it.column);
    place(boxes, { id, element, inputs, column: table.kind === "stream" ? 1 : 1 + Math.max(-1, ...before) });
  }

  const edges = boxes.flatMap((to) =>
    boxes
      .filter((from) => to.inputs.includes(from.id))
      .map((from) => ({
        from,
        to,
        path: svg("path", { class: `edge ${["lookup", ""][to.column - from.column] ?? "far"}` }),
      })),
  );
  for (const box of boxes) {
    for (const [event, isNear] of Object.entries({
      pointerenter: true,
      focus: true,
      pointerleave: false,
      blur: false,
    })) {
      const own = edges.filter(({ from, to }) => from === box || to === box);
      box.element.addEventListener(event, () => own.forEach(({ path }) => path.classList.toggle("near", isNear)));
    }
  }
  const grid = h(
    "div",
    { class: "graph" },
    svg(
      "svg",
      { "aria-hidden": "true" },
      edges.map((edge) => edge.path),
    ),
    boxes.map((box) => box.element),
  );
  const moved = new ResizeObserver(() =>
    edges.forEach(({ from, to, path }) => path.setAttribute("d", curve(from, to))),
  );
  [grid, ...boxes.map((box) => box.element)].forEach((element) => moved.observe(element));
  signal.addEventListener("abort", () => moved.disconnect());

  /** Animates the edges out of these streams' sources, and on to their windows. @param {string[]} streams */
  const flow = (streams) =>
    edges.forEach(({ from, to, path }) => {
      const moves =
        from.id === `${to.id} source`
          ? streams.includes(to.id)
          : streams.includes(from.id) && to.element.matches(".window");
      path.classList.toggle("flowing", moves);
    });
  return { element: h("div", { class: "graph-frame" }, grid), lines, flow };
}
