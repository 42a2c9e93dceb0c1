import { exact, inFull, isNumeric } from "./format.js";

/** A spreadsheet that splits at semicolons or tabs begins a cell after each of them, and on each line. @param {string} text */
function defused(text) {
  return text.replace(/^(?=[' ]*[\t\r\n])|(?<=^|[;\t\r\n])(?=['" ]*[=+\-@＝＋－＠])/g, "'");
}

/** For rows that only the page has. Like the server's, it has no text that a spreadsheet would run. @param {Result} result */
export function csv({ columns, rows }) {
  const quoted = (/** @type {string} */ text) => (/[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const cells = rows.map((row) =>
    columns.map((it) => (isNumeric(it) ? inFull(row[it.name], it) : defused(exact(row[it.name])))),
  );
  return [columns.map((it) => defused(it.name)), ...cells].map((line) => `${line.map(quoted).join(",")}\n`).join("");
}

/** @param {string} name Without its ending. @param {Blob | string} content */
export function save(name, content) {
  const link = document.createElement("a");
  // Without this mark, Excel takes UTF-8 for the machine's code page.
  link.href = URL.createObjectURL(new Blob(["\ufeff", content], { type: "text/csv" }));
  link.download = `${
    name
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_]+/gu, "-")
      .replace(/^-|-$/g, "") || "rows"
  }.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
