// A dashboard of the pipeline file. Its filters are in the address, and its panels follow the data.

import { get } from "../../parts/api.js";
import { fill, h, heading } from "../../parts/dom.js";
import { exact } from "../../parts/format.js";
import { go, link } from "../../parts/links.js";
import { failure, inSight, pause } from "../../parts/states.js";
import { fetched } from "./fetched.js";
import { choicesOf, filterBar } from "./filters.js";
import { LiveWindow } from "./live-window.js";
import { pushed } from "./pushed.js";
import { PanelView } from "./view.js";

const LOOK_EVERY = 2000;

/** @param {Page} page */
export function dashboard({ outline, names: [owner, name], params, signal }) {
  const pipeline = outline.pipelines.find((it) => it.name === owner);
  const board = pipeline?.dashboards.find((it) => it.name === name);
  if (!pipeline || !board) return null;
  /** The filters as the address has them. @type {Record<string, string>} */
  let given = Object.fromEntries(board.filters.map((it) => [it.name, params.get(it.name) ?? ""]));
  /** @type {TableStates | undefined} */
  let states;

  const choose = (/** @type {Record<string, string>} */ changes) => {
    given = { ...given, ...changes };
    const address = link.dashboard(owner, name, given);
    if (address !== location.pathname + location.search) history.pushState(null, "", address);
    update();
  };
  const drill = (/** @type {NonNullable<Panel["drill"]>} */ { to, set }) => {
    const values = (/** @type {Row} */ row) =>
      Object.fromEntries(Object.entries(set).map(([filter, column]) => [filter, exact(row[column])]));
    // Filters of the same name carry over.
    const href = (/** @type {Row} */ row) => {
      const known =
        pipeline.dashboards.find((it) => it.name === to)?.filters.map((it) => [it.name, given[it.name]]) ?? [];
      return link.dashboard(owner, to, { ...Object.fromEntries(known), ...values(row) });
    };
    return { href, follow: (/** @type {Row} */ row) => (to === name ? choose(values(row)) : go(href(row))) };
  };

  const feeds = board.panels.flatMap(({ feed }) => (feed.from === "live" ? [feed] : []));
  const windows = new Map(
    pipeline.tables
      .filter((table) => feeds.some((feed) => feed.window === table.name))
      .map((table) => [
        table.name,
        new LiveWindow(
          owner,
          table,
          feeds.every((it) => it.window !== table.name || it.only_current),
          signal,
        ),
      ]),
  );
  const panels = board.panels.map((panel) => {
    const leads =
      panel.drill && pipeline.dashboards.some((it) => it.name === panel.drill?.to) ? drill(panel.drill) : undefined;
    const [view, { feed }] = [new PanelView(panel, signal, leads), panel];
    const update =
      feed.from === "live"
        ? pushed(feed, /** @type {LiveWindow} */ (windows.get(feed.window)), view, signal)
        : fetched(pipeline, feed, view, signal);
    return { view, update };
  });
  const [bar, report] = [filterBar(owner, board.filters, choose, signal), h("div", { class: "stack" })];
  const update = () => {
    const { choices, mistakes } = choicesOf(board.filters, given);
    bar.update(given, choices, mistakes, states);
    panels.forEach((panel) => panel.update(choices, states));
  };

  (async () => {
    while (await inSight(signal)) {
      try {
        states = await get([owner, "tables"], signal);
        fill(report);
        update();
      } catch (error) {
        if (!report.firstChild) fill(report, failure(error));
      }
      await pause(LOOK_EVERY, signal);
    }
  })();
  update();
  return [
    heading(board.title, board.description),
    bar.element,
    report,
    h(
      "div",
      { class: "grid" },
      panels.map((it) => it.view.element),
    ),
  ];
}
