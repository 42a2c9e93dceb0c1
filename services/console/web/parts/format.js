// Values as people read them. Times are always in UTC, as the lake has them.

/** @param {Column} column */
export function isNumeric({ type }) {
  return /^(int|float|decimal)/.test(type);
}

/** @param {Column} column */
export function isTime({ type }) {
  return type === "date" || type === "timestamp";
}

/** A number that names something, and so has no commas. @param {string} name */
export function isLabel(name) {
  return /(^|_)(id|year|version|item|line)$/i.test(name);
}

const SMALL = new Intl.NumberFormat("en", { minimumSignificantDigits: 3, maximumSignificantDigits: 3 });
const LARGE = new Intl.NumberFormat("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
const WHOLE = new Intl.NumberFormat("en");

/**
 * @param {number | string} value Text keeps the digits that a double would lose.
 * @param {boolean} [hasFractions] Whether the numbers beside it have, so that it lines up with them.
 */
export function number(value, hasFractions = !Number.isInteger(Number(value))) {
  const size = Math.abs(Number(value));
  return (!hasFractions ? WHOLE : size > 0 && size < 1 ? SMALL : LARGE).format(/** @type {number} */ (value));
}

/** Returns what makes the values of one column readable, all alike. @param {Column} column @param {Row[]} rows */
export function formatter(column, rows) {
  const hasFractions = isNumeric(column) && rows.some((row) => !Number.isInteger(Number(row[column.name])));
  return (/** @type {Row} */ row) => readable(row[column.name], column, hasFractions);
}

/** @param {number} many @param {string} noun */
export function count(many, noun) {
  return `${number(many)} ${noun}${many === 1 ? "" : "s"}`;
}

/** @param {number} size */
export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${(size / 1024 ** power).toFixed(power && 1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {string | null | undefined} instant In UTC. */
export function time(instant) {
  return instant?.slice(0, 19).replace("T", " ") ?? "";
}

/** @param {string} instant */
export function ago(instant) {
  const seconds = (Date.now() - Date.parse(instant)) / 1000;
  const [unit, length] = Object.entries({ day: 86400, hour: 3600, minute: 60 }).find(([, it]) => seconds >= it) ?? [];
  return unit && length ? `${count(Math.floor(seconds / length), unit)} ago` : "just now";
}

/** As `12 min 5 s` or `3 h 12 min`. @param {number} milliseconds */
export function countdown(milliseconds) {
  const [hours, minutes, seconds] = [3_600_000, 60_000, 1000].map((unit) => Math.floor(milliseconds / unit));
  return hours ? `${hours} h ${minutes % 60} min` : `${minutes} min ${seconds % 60} s`;
}

/** `average_rating` as `Average rating`. @param {string} name */
export function words(name) {
  const text = name.replaceAll("_", " ").trim();
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** With nothing rounded. @param {unknown} value */
export function exact(value) {
  return value == null ? "" : typeof value === "object" ? JSON.stringify(value) : String(value);
}

/** The same, with the zeros at the end of a decimal that JSON has lost. @param {unknown} value @param {Column} column */
export function inFull(value, { type }) {
  const [scale, [whole, fraction = ""]] = [Number(/^decimal\(\d+,(\d+)/.exec(type)?.[1]), exact(value).split(".")];
  return scale && /^-?[\d.]+$/.test(exact(value)) ? `${whole}.${fraction.padEnd(scale, "0")}` : exact(value);
}

/** @param {any} value @param {Column} column @param {boolean} [hasFractions] */
export function readable(value, column, hasFractions) {
  if (value == null) return "–";
  if (Array.isArray(value)) return value.map(exact).join(", ");
  if (hasFractions && column.type.endsWith(",2)")) return LARGE.format(value);
  if (isNumeric(column) && !isLabel(column.name)) return number(value, hasFractions);
  return column.type === "timestamp" ? time(value) : exact(value);
}
