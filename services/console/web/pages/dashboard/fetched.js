// Panels that ask the server: for a query's rows, or for recommendations.

import { address, json, query, queryAsCsv } from "../../parts/api.js";
import { h } from "../../parts/dom.js";
import { number } from "../../parts/format.js";
import { link } from "../../parts/links.js";
import { empty } from "../../parts/states.js";
import { parameters, setting } from "./filters.js";
import { refresher } from "./refresher.js";

const RECOMMENDATION = Object.entries({
  title: "text",
  genres: "list",
  tags: "list",
  why: "text",
  score: "float",
  item: "text",
});

/** @param {Pipeline} pipeline @param {QueryFeed | RecommendFeed} feed @param {import("./view.js").PanelView} view @param {AbortSignal} signal */
export function fetched({ name: pipeline, streams }, feed, view, signal) {
  /** @type {(choices: Choices, signal: AbortSignal) => Promise<void>} */
  const load = async (choices, own) => {
    if (feed.from === "recommend") return recommend(pipeline, feed, choices, view, own);
    const asked = { sql: feed.sql, pipeline, params: parameters(feed, choices) };
    view.show(await query(asked, own), { download: () => queryAsCsv(asked) });
  };
  const waiting = (/** @type {string} */ table) => {
    const loads = link.loads(pipeline, streams.includes(table) ? table : streams[0]);
    const advice = [
      h("a", { href: link.table(pipeline, table) }, table),
      " has no rows. This fills by itself once you ",
      h("a", { href: loads }, "load a file"),
      ".",
    ];
    view.replace(empty("No data yet", advice));
  };
  return refresher(feed, signal, load, {
    reads: (choices) => feed.tables.filter((it) => feed.from === "query" || it === setting(feed.learner, choices)),
    waiting,
    chosen: () => view.markBusy(),
    failed: (error, retry) => view.fail(error, retry),
  });
}

/** @param {string} pipeline @param {RecommendFeed} feed @param {Choices} choices @param {import("./view.js").PanelView} view @param {AbortSignal} signal */
async function recommend(pipeline, feed, choices, view, signal) {
  const [learner, user, n] = [feed.learner, feed.user, feed.n].map((it) => setting(it, choices));
  if (!learner || !user)
    return view.replace(
      empty(learner ? "Choose a user" : "Choose a recommender", "The filters are at the top of the page."),
    );
  const { items, popular, genre_similarity } = await json(
    address(["v1", "learn", pipeline, learner, "recommend"], { user, n, newest: true }),
    { signal },
  );
  const similarity =
    genre_similarity == null ? "" : ` The similarity of its genres to their history is ${number(genre_similarity)}.`;
  const remark = popular
    ? `User ${user} is not known, so this is the most rated.`
    : `For user ${user}, by ${learner}.${similarity}`;
  view.show({ columns: RECOMMENDATION.map(([name, type]) => ({ name, type })), rows: items }, { remark });
}
