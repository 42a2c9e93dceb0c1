// Dropping files on the page. As with `tidemark send`, a file is known by its content, and loads once.

import { Problem, address, credentials, parse } from "../../parts/api.js";
import { card, fill, h } from "../../parts/dom.js";
import { failure } from "../../parts/states.js";
import { receiptCard } from "./receipt.js";

/** @param {string} pipeline @param {string} stream @param {boolean} isReadable @param {AbortSignal} signal */
export function uploader(pipeline, stream, isReadable, signal) {
  const [input, receipts] = [
    h("input", { type: "file", multiple: true, class: "unseen" }),
    h("div", { class: "stack", "aria-live": "polite" }),
  ];
  const formats = h("span", { class: "muted small" }, "CSV, JSON, xlsx, xls, ods, Parquet or Avro, packed or not");
  const zone = h(
    "label",
    { class: "drop" },
    input,
    h("strong", {}, `Drop files for ${pipeline}.${stream} here, or choose some`),
    formats,
  );

  /** @param {File} file @param {Element} slot */
  const load = async (file, slot, force = false) => {
    const progress = h("progress", { "aria-label": `Sending ${file.name}` });
    fill(slot, card({ title: file.name, note: "Sending it, and waiting until Kafka has its rows." }, progress));
    try {
      const receipt = await send(address(["v1", "ingest", pipeline, stream], { as: "file", force }), file, progress);
      const again = receipt.duplicate && h("button", { click: () => load(file, slot, true) }, "Load it again");
      fill(slot, receiptCard(file.name, receipt, isReadable ? { pipeline, stream } : null, again));
    } catch (error) {
      // A forced load may have been taken, and would be taken again.
      fill(slot, card({ title: file.name }, failure(error, force ? undefined : () => load(file, slot))));
    }
  };
  const take = async (/** @type {FileList | null | undefined} */ list) => {
    const files = [...(list ?? [])];
    input.value = "";
    for (const file of files) await load(file, receipts.insertBefore(h("div"), receipts.firstChild));
  };

  input.addEventListener("change", () => take(input.files));
  for (const name of /** @type {const} */ (["dragover", "dragleave", "drop"])) {
    const listener = (/** @type {DragEvent} */ event) => {
      event.preventDefault();
      zone.classList.toggle("over", name === "dragover");
      if (name === "drop") take(event.dataTransfer?.files);
    };
    document.addEventListener(name, listener, { signal });
  }
  return [zone, receipts];
}

/** `fetch` does not say how much it has sent. @param {string} path @param {File} file @param {HTMLProgressElement} progress */
async function send(path, file, progress) {
  const [request, form] = [new XMLHttpRequest(), new FormData()];
  form.append("file", file);
  request.open("POST", path);
  Object.entries(credentials()).forEach(([name, value]) => request.setRequestHeader(name, value));
  request.upload.addEventListener("progress", ({ loaded, total }) => (progress.value = loaded / total));
  request.upload.addEventListener("load", () => progress.removeAttribute("value"));
  request.send(form);
  await new Promise((resolve) => request.addEventListener("loadend", resolve));
  if (request.status !== 200 && request.status !== 422) throw new Problem(request.status, request.responseText);
  return parse(request.responseText);
}
