// The addresses of the pages.

import { address } from "./api.js";

/** @param {string} url */
export function go(url) {
  history.pushState(null, "", url);
  dispatchEvent(new Event("popstate"));
}

export const link = {
  /** @param {string} pipeline @param {string} table */
  table: (pipeline, table) => address(["console", "catalog", pipeline, table]),
  /** @param {string} pipeline @param {string} name @param {Row} [filters] */
  dashboard: (pipeline, name, filters) => address(["console", "dashboards", pipeline, name], filters),
  /** @param {string} pipeline @param {string} stream @param {Row} [more] */
  loads: (pipeline, stream, more) => address(["console", "loads"], { stream: `${pipeline}.${stream}`, ...more }),
  /** @param {string} sql */
  sql: (sql) => address(["console", "sql"], { q: sql }),
};

/** @param {string} pipeline @param {string} table */
export function firstRows(pipeline, table) {
  return `SELECT * FROM "${pipeline}"."${table}" LIMIT 100`;
}
