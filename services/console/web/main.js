// The frame: signing in, the menu, and which page an address shows.

import { catalog } from "./pages/catalog/list.js";
import { dashboard } from "./pages/dashboard/page.js";
import { loads } from "./pages/loads/page.js";
import { overview } from "./pages/overview.js";
import { sql } from "./pages/sql.js";
import { Problem, credentials, json, setKey } from "./parts/api.js";
import { field, fill, h, heading, prose } from "./parts/dom.js";
import { go, link } from "./parts/links.js";
import { empty, failure, loading, notice } from "./parts/states.js";

/** @type {Map<string, (page: Page) => Content>} */
const PAGES = new Map(Object.entries({ "": overview, loads, catalog, sql, dashboards: dashboard }));
const THEME = "tidemark.theme";

const [main, menu, account] = ["page", "menu", "account"].map(
  (id) => /** @type {HTMLElement} */ (document.getElementById(id)),
);
const prefersDark = matchMedia("(prefers-color-scheme: dark)");
/** @type {Outline | undefined} */
let outline;
let visit = new AbortController();

function leave() {
  visit.abort();
  visit = new AbortController();
}

async function start() {
  leave();
  outline = undefined;
  fill(menu);
  showAccount();
  fill(main, loading());
  try {
    outline = await json("/console/api/pipelines");
    showAccount();
    show();
  } catch (error) {
    if (error instanceof Problem && error.status === 401) signIn();
    else fill(main, heading("Tidemark", null), failure(error, start));
  }
}

function signIn() {
  const wasWrong = "authorization" in credentials();
  setKey(null);
  const key = h("input", { type: "password", name: "key", required: true, autocomplete: "current-password" });
  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    setKey(key.value.trim());
    start();
  };
  const lead = prose(
    "This server needs an API key, such as one from `tidemark keys add`. It is kept until you close the tab.",
  );
  const wrong = wasWrong && notice("bad", "That key is wrong, or has been removed.");
  const button = h("button", { class: "primary" }, "Sign in");
  fill(
    main,
    h("form", { class: "card sign-in", submit }, heading("Sign in", lead), wrong, field("API key", key), button),
  );
  key.focus();
}

function show() {
  if (!outline) return;
  leave();
  const [, , name = "", ...names] = location.pathname.split("/");
  const page = { outline, names, params: new URLSearchParams(location.search), signal: visit.signal };
  const absent = [
    heading("Not found", null),
    empty("There is no such page", h("a", { href: "/" }, "Go to the overview")),
  ];
  const content = PAGES.get(name)?.(page) ?? absent;
  fill(main, content);
  showMenu(outline, name);
}

/** @param {Outline} outline @param {string} page */
function showMenu({ pipelines }, page) {
  const item = (/** @type {string} */ href, /** @type {string} */ text, isCurrent = href === location.pathname) =>
    h("a", { href, "aria-current": isCurrent && "page" }, text);
  const pages = Object.entries({ "": "Overview", loads: "Loads", catalog: "Catalog", sql: "SQL" });
  const boards = pipelines.map(({ name, dashboards }) => [
    dashboards.length > 0 && h("p", {}, pipelines.length > 1 ? name : "Dashboards"),
    dashboards.map((it) => item(link.dashboard(name, it.name), it.title)),
  ]);
  fill(
    menu,
    pages.map(([name, text]) => item(name ? `/console/${name}` : "/", text, name === page)),
    boards,
  );
  menu.querySelector("[aria-current]")?.scrollIntoView({ block: "nearest", inline: "nearest" });
}

function showAccount() {
  const chosen = localStorage.getItem(THEME);
  if (chosen) document.documentElement.dataset.theme = chosen;
  const other = (chosen ? chosen === "dark" : prefersDark.matches) ? "light" : "dark";
  const switchTheme = () => {
    localStorage.setItem(THEME, other);
    dispatchEvent(new Event("theme"));
    account.querySelector("button")?.focus();
  };
  const signOut = () => {
    setKey(null);
    start();
  };
  const leaving =
    outline?.key && h("button", { class: "quiet", click: signOut, title: `Signed in as ${outline.key}` }, "Sign out");
  fill(
    account,
    h("button", { class: "quiet", click: switchTheme }, other === "dark" ? "Dark theme" : "Light theme"),
    leaving,
  );
}

document.addEventListener("click", (event) => {
  const anchor = event.target instanceof Element ? event.target.closest("a[href^='/']") : null;
  if (
    !(anchor instanceof HTMLAnchorElement) ||
    event.defaultPrevented ||
    event.ctrlKey ||
    event.metaKey ||
    event.shiftKey
  )
    return;
  event.preventDefault();
  const isElsewhere = anchor.pathname !== location.pathname;
  go(anchor.href);
  if (isElsewhere) {
    scrollTo(0, 0);
    main.focus({ preventScroll: true });
  }
});
document.querySelector(".skip")?.addEventListener("click", (event) => {
  event.preventDefault();
  main.focus();
});
addEventListener("popstate", show);
addEventListener("unauthorized", () => outline && start());
addEventListener("theme", showAccount);
prefersDark.addEventListener("change", () => dispatchEvent(new Event("theme")));
start();
