// Talking to the server. The key lives as long as the tab, and travels only in a header.

const KEY = "tidemark.key";
/** What a page shows of a result. A download has it all. */
export const ROWS_SHOWN = 20_000;

export class Problem extends Error {
  /** @param {number} status 0 if there was no answer. @param {string} body */
  constructor(status, body) {
    let detail = status ? `The server answers ${status}.` : "The server cannot be reached.";
    try {
      detail = JSON.parse(body).detail ?? detail;
    } catch {
      // A proxy's page, or nothing.
    }
    super(detail);
    this.status = status;
    if (status === 401) dispatchEvent(new Event("unauthorized"));
  }
}

/** @param {string | null} key */
export function setKey(key) {
  if (key) sessionStorage.setItem(KEY, key);
  else sessionStorage.removeItem(KEY);
}

/** @returns {Record<string, string>} */
export function credentials() {
  const key = sessionStorage.getItem(KEY);
  // A header takes bytes, each as one character.
  return key ? { authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}` } : {};
}

/** @param {string[]} parts @param {Row} params Those that are null, false or empty are left out. */
export function address(parts, params = {}) {
  const given = Object.entries(params).filter(([, value]) => value != null && value !== "" && value !== false);
  return `/${parts.map(encodeURIComponent).join("/")}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

/** @param {string} path @param {RequestInit} init */
export async function request(path, init = {}) {
  const response = await fetch(path, { ...init, headers: { ...credentials(), ...init.headers } }).catch((error) => {
    throw init.signal?.aborted ? error : new Problem(0, "");
  });
  if (!response.ok) throw new Problem(response.status, await response.text());
  return response;
}

/** A number with more digits than a double holds stays text, where the browser can tell. @param {string} text */
export function parse(text) {
  const keep = (
    /** @type {string} */ _,
    /** @type {unknown} */ value,
    /** @type {{source?: string}} */ { source = "" } = {},
  ) => (typeof value === "number" && source.length > 15 && String(value) !== source ? source : value);
  return JSON.parse(text, /[\d.]{16}/.test(text) ? keep : undefined);
}

/** @param {string} path @param {RequestInit} init */
export async function json(path, init = {}) {
  return parse(await (await request(path, init)).text());
}

/** One of the routes that are there for these pages. @param {string[]} parts @param {AbortSignal} signal @param {Row} [params] */
export function get(parts, signal, params) {
  return json(address(["console", "api", ...parts], params), { signal });
}

/** @typedef {{sql: string, pipeline?: string, params?: Choices}} Query */

/** @param {Query} asked @param {AbortSignal} signal @returns {Promise<Result>} */
export function query(asked, signal) {
  return json("/v1/query", { method: "POST", body: JSON.stringify({ ...asked, limit: ROWS_SHOWN }), signal });
}

/** @param {Query} asked */
export async function queryAsCsv(asked) {
  return (await request("/v1/query", { method: "POST", body: JSON.stringify({ ...asked, format: "csv" }) })).blob();
}
