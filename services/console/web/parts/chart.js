// Bar and line charts, drawn by plotly.js.

import { h } from "./dom.js";
import { figure } from "./figure.js";

/** @type {Promise<unknown> | undefined} */
let library;

/** It is 4 MiB, so only a page with a chart fetches it. */
function loadLibrary() {
  library ??= new Promise((resolve, reject) => {
    const error = () => {
      library = undefined;
      reject(new Error("The chart library cannot be loaded."));
    };
    document.head.append(h("script", { src: "/console/files/plotly.js", load: resolve, error }));
  });
  return library;
}

/** It follows the theme and its own size until `signal` aborts. */
export class Chart {
  /** @type {Parameters<Chart["draw"]> | undefined} */
  #latest;
  /** @type {Row[][]} */
  #drawn = [];
  #listens = false;

  /** @param {string} title @param {AbortSignal} signal @param {(row: Row) => void} [pick] */
  constructor(title, signal, pick) {
    this.element = h("div", { class: pick ? "chart drills" : "chart", role: "img", "aria-label": `Chart: ${title}` });
    this.signal = signal;
    this.pick = pick;
    const redraw = () => this.#latest && this.#listens && this.draw(...this.#latest);
    const resized = new ResizeObserver(redraw);
    resized.observe(this.element);
    addEventListener("theme", redraw, { signal });
    signal.addEventListener("abort", () => {
      resized.disconnect();
      if (this.#listens) Plotly.purge(this.element);
    });
  }

  /** @param {"bar" | "line"} type @param {Plot} plot @param {Result} result */
  async draw(type, plot, result) {
    this.#latest = [type, plot, result];
    await loadLibrary();
    const { clientWidth: width, clientHeight: height } = this.element;
    if (this.signal.aborted || !width) return;
    const { traces, layout, drawn } = figure(...this.#latest, width);
    this.#drawn = drawn;
    const plotted = await Plotly.react(this.element, traces, { ...layout, width, height }, { displayModeBar: false });
    if (this.#listens) return;
    this.#listens = true;
    plotted.on("plotly_click", (/** @type {Row} */ { points: [it] }) =>
      this.pick?.(this.#drawn[it.curveNumber][it.pointNumber]),
    );
  }
}
