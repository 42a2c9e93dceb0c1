// A copy of a window's rows that the server keeps current. EventSource cannot send a key, so this reads the stream itself.

import { address, parse, request } from "../../parts/api.js";
import { inSight, pause } from "../../parts/states.js";

const MAX_ROWS = 200_000;
/** The server sends something every 15 seconds. */
const SILENCE = 40_000;

/** It dispatches `change`. */
export class LiveWindow extends EventTarget {
  /** @type {Map<string, Row>} */
  rows = new Map();
  /** Whether `rows` has been whole. It stays so while the connection is away. */
  isReady = false;
  isTruncated = false;
  /** Why the rows may be behind. */
  trouble = "";
  #lastId = "";
  /** How far the server's clock is ahead. */
  #skew = 0;

  /** @param {string} pipeline @param {Table} table @param {boolean} onlyCurrent @param {AbortSignal} signal */
  constructor(pipeline, table, onlyCurrent, signal) {
    super();
    this.table = table;
    this.onlyCurrent = onlyCurrent;
    this.#keepOpen(address(["v1", "live", pipeline, table.name], { current: onlyCurrent }), signal);
  }

  now() {
    return Date.now() + this.#skew;
  }

  /** The end of the window that closes next, or else of the latest. */
  currentEnd() {
    const ends = [...new Set([...this.rows.values()].map((row) => row.window_end))].sort(
      (a, b) => Date.parse(a) - Date.parse(b),
    );
    const current = ends.find((end) => Date.parse(end) > this.now()) ?? ends.at(-1);
    const past = new Set(this.onlyCurrent ? ends.slice(0, ends.indexOf(current)) : []);
    if (past.size) this.rows.forEach((row, key) => past.has(row.window_end) && this.rows.delete(key));
    return current;
  }

  /** @param {string} path @param {AbortSignal} signal */
  async #keepOpen(path, signal) {
    let failures = 0;
    while (await inSight(signal)) {
      const connection = new AbortController();
      // A browser has six connections for all its tabs.
      document.addEventListener("visibilitychange", () => document.hidden && connection.abort(), {
        signal: connection.signal,
      });
      try {
        await this.#read(path, connection, signal, () => (failures = 0));
      } catch (error) {
        if (!document.hidden)
          this.trouble = error instanceof Error && "status" in error ? error.message : "The connection was lost.";
        this.dispatchEvent(new Event("change"));
      }
      connection.abort();
      await pause(Math.min(5000, 250 * 2 ** failures++) * (1 + Math.random()), signal);
    }
  }

  /** @param {string} path @param {AbortController} connection @param {AbortSignal} signal @param {() => void} heard */
  async #read(path, connection, signal, heard) {
    const headers = this.#lastId ? { "last-event-id": this.#lastId } : undefined;
    const { body } = await request(path, { headers, signal: AbortSignal.any([signal, connection.signal]) });
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = ""; reader;) {
      const silent = setTimeout(() => connection.abort(), SILENCE);
      const { value, done } = await reader.read().finally(() => clearTimeout(silent));
      if (done) return;
      heard();
      const events = (rest + value).split("\n\n");
      rest = events.pop() ?? "";
      events.forEach((text) =>
        this.#apply(Object.fromEntries(text.split("\n").map((line) => line.split(/: (.*)/s, 2)))),
      );
      this.dispatchEvent(new Event("change"));
    }
  }

  /** @param {{event?: string, id?: string, data?: string}} fields */
  #apply({ event = "row", id, data }) {
    if (!data) return;
    const value = parse(data);
    const key = () => JSON.stringify(this.table.key.map((name) => value[name]));
    this.#lastId = id ?? this.#lastId;
    if (event === "row") this.rows.set(key(), value);
    else if (event === "delete") this.rows.delete(key());
    else if (event === "waiting") this.trouble = value.detail;
    else if (event === "reset") [this.rows, this.isReady] = [new Map(), false];
    else if (event === "ready")
      [this.isReady, this.trouble, this.isTruncated, this.#skew] = [
        true,
        "",
        value.truncated,
        Date.parse(value.now) - Date.now(),
      ];
    if (this.rows.size > MAX_ROWS) this.isTruncated = this.rows.delete(this.rows.keys().next().value ?? "");
  }
}
