const RETRY_AFTER = 10_000;

/**
 * Returns a function to call whenever anything may have changed. It has `load` run if the feed's filters or tables have.
 * New choices cancel a load under way; new data waits for it, or a slow query over a busy table would never end.
 * @param {Feed} feed
 * @param {AbortSignal} signal
 * @param {(choices: Choices, signal: AbortSignal) => Promise<void>} load
 * @param {object} hooks
 * @param {(error: unknown, retry: () => void) => unknown} hooks.failed
 * @param {(table: string) => void} [hooks.waiting] For that table's first rows.
 * @param {() => void} [hooks.chosen] What is shown is for other choices than the present ones.
 * @param {(choices: Choices) => string[]} [hooks.reads] Those of its tables that these choices need.
 */
export function refresher(feed, signal, load, { failed, waiting, chosen, reads = () => feed.tables }) {
  let [known, running] = [{ choices: "", contents: "" }, /** @type {AbortController | undefined} */ (undefined)];
  let [retryAt, again] = [Infinity, () => {}];
  /** @type {(choices: Choices, states?: TableStates) => Promise<void>} */
  const refresh = async (choices, states) => {
    if (!states) return;
    again = () => refresh(choices, states);
    const tables = reads(choices).map((name) => ({ name, ...states[name] }));
    const now = {
      choices: JSON.stringify(feed.filters.map((name) => choices[name])),
      contents: JSON.stringify(tables.map((it) => [it.content, it.error, it.version == null])),
    };
    const isChosen = now.choices !== known.choices;
    if (!isChosen && (running || (now.contents === known.contents && Date.now() < retryAt))) return;
    running?.abort();
    [known, running, retryAt] = [now, undefined, Infinity];

    const absent = tables.find((it) => it.version == null) ?? tables.find(() => tables.every((it) => !it.content));
    if (absent && !absent.error) return waiting?.(absent.name);
    const own = (running = new AbortController());
    if (isChosen) chosen?.();
    try {
      await load(choices, AbortSignal.any([signal, own.signal]));
    } catch (error) {
      if (own.signal.aborted || signal.aborted) return;
      retryAt = Date.now() + RETRY_AFTER;
      failed(error, () => {
        retryAt = 0;
        again();
      });
    } finally {
      if (running === own) running = undefined;
    }
  };
  return refresh;
}
