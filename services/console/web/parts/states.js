// Loading, empty and failed, the same on every page.

import { fill, h, prose } from "./dom.js";

export function loading(text = "Loading") {
  return h("div", { class: "state loading", role: "status" }, text);
}

/** @param {string} title @param {Content[]} advice */
export function empty(title, ...advice) {
  return h("div", { class: "state" }, h("strong", {}, title), h("p", {}, advice));
}

/** @param {Tone} tone @param {Content} text @param {Content} [action] */
export function notice(tone, text, action) {
  return h("div", { class: `notice ${tone}` }, h("p", {}, text), action);
}

/** @param {unknown} error @param {() => void} [retry] */
export function failure(error, retry) {
  const again = retry && h("button", { click: retry }, "Try again");
  const shown = notice("bad", prose(error instanceof Error ? error.message : String(error)), again);
  shown.setAttribute("role", "alert");
  return shown;
}

/** Ends early if `signal` aborts. @param {number} milliseconds @param {AbortSignal} signal */
export function pause(milliseconds, signal) {
  const over = AbortSignal.any([signal, AbortSignal.timeout(milliseconds)]);
  return new Promise((resolve) => (over.aborted ? resolve(0) : over.addEventListener("abort", resolve)));
}

/** A tab that nobody sees costs the server nothing. @param {AbortSignal} signal */
export async function inSight(signal) {
  while (document.hidden && !signal.aborted) await pause(250, signal);
  return !signal.aborted;
}

/**
 * An element that shows what `load` gives. With `every`, it asks again, and changes only when the answer does.
 * @template T
 * @param {AbortSignal} signal @param {() => Promise<T>} load @param {(answer: T) => Content} show @param {number} [every]
 */
export function eventually(signal, load, show, every) {
  const element = h("div", { class: "stack" }, loading());
  let shown = "";
  const attempt = async () => {
    try {
      const answer = await load();
      const text = JSON.stringify(answer);
      if (text !== shown) fill(element, show(answer));
      shown = text;
    } catch (error) {
      if (shown !== String(error)) fill(element, failure(error, attempt));
      shown = String(error);
    }
  };
  (async () => {
    do await attempt();
    while (every && (await pause(every, signal).then(() => inSight(signal))));
  })();
  return element;
}

/**
 * A button that is busy while it works, and shows in `report` why it has failed.
 * @param {string} label @param {string} kind @param {Element} report @param {() => Promise<unknown>} work
 */
export function action(label, kind, report, work) {
  const button = h("button", { type: "button", class: kind }, label);
  button.addEventListener("click", async () => {
    if (button.ariaBusy) return;
    button.ariaBusy = "true";
    fill(report);
    await work().catch((error) => fill(report, failure(error)));
    button.ariaBusy = null;
  });
  return button;
}
