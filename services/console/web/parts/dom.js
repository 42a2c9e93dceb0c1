// Elements are only ever built here, from names and text. Nothing is parsed as HTML, so data cannot become markup.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Row} attributes A function is a listener, and null or false leaves the attribute out.
 * @param {Content[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return dress(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Row} attributes @param {Content[]} children */
export function svg(tag, attributes = {}, ...children) {
  return dress(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @template {Element} E @param {E} element @param {Row} attributes @param {Content[]} children */
function dress(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...flat(children));
  return element;
}

/** @param {Content} content @returns {(Node | string)[]} */
function flat(content) {
  return Array.isArray(content) ? content.flatMap(flat) : content ? [content] : [];
}

/**
 * Replaces what an element holds. Pages refresh by themselves, so the focus and the scrolling are carried over.
 * @param {Element} element @param {Content[]} children
 */
export function fill(element, ...children) {
  const focusable = () => [...element.querySelectorAll("a, button, input, select, [tabindex]")];
  const frames = () => [...element.querySelectorAll(".scroll")];
  const [focused, place] = [document.activeElement, focusable().findIndex((it) => it === document.activeElement)];
  const scrolled = frames().map((frame) => [frame.scrollLeft, frame.scrollTop]);
  element.replaceChildren(...flat(children));
  frames().forEach((frame, index) => scrolled[index] && frame.scrollTo(scrolled[index][0], scrolled[index][1]));
  const heir = focusable()[place];
  // Never a button that does something else.
  const isAlike =
    heir?.tagName === focused?.tagName && (heir?.tagName !== "BUTTON" || heir.textContent === focused?.textContent);
  if (heir instanceof HTMLElement && isAlike) heir.focus({ preventScroll: true });
}

/** @param {string} title @param {Content} lead */
export function heading(title, lead) {
  document.title = `${title} · Tidemark`;
  return h("header", {}, h("h1", {}, title), lead && h("p", { class: "muted" }, lead));
}

/** @param {{title: Content, note?: Content, actions?: Content, kind?: string}} head @param {Content[]} body */
export function card({ title, note, actions, kind = "" }, ...body) {
  const words = h("div", {}, h("h2", {}, title), note && h("p", { class: "muted small" }, note));
  return h("section", { class: `card ${kind}` }, h("header", {}, words, h("div", { class: "row" }, actions)), body);
}

/** @param {string} label @param {Content} control */
export function field(label, control) {
  return h("label", { class: "field" }, h("span", {}, label), control);
}

/** @param {(string | [value: string, label: string])[]} choices @param {string} chosen */
export function options(choices, chosen) {
  const pairs = choices.map((choice) => (Array.isArray(choice) ? choice : [choice, choice]));
  return pairs.map(([value, label]) => h("option", { value, selected: value === chosen }, label));
}

/** @param {string} text @param {Tone} tone */
export function badge(text, tone) {
  return h("span", { class: `badge ${tone}` }, text);
}

/** @param {"figures" | "facts"} kind @param {[string, Content][]} pairs Those without a value are left out. */
export function terms(kind, pairs) {
  const term = (/** @type {[string, Content]} */ [name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value));
  return h("dl", { class: kind }, pairs.filter(([, value]) => flat(value).length).map(term));
}

/** Shows what a message of the server has between backticks as code. @param {string} text */
export function prose(text) {
  return text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? h("code", {}, part) : part));
}
