//! Keys, groups and users' text on the pages, with the console in a process of its own.

use serde_json::json;

use super::{bars, button, card, rows};
use crate::harness::{Browser, Deployment, Process, contains};

const PIPELINE: &str = r#"
name: firm
streams:
  notes:
    key: text
    fields: {text: text, amount: {type: int, min: 0}}
    expect: [{references: text, to: wages.person}]
  wages: {access: payroll, key: person, fields: {person: text, pay: {type: int, min: 0}}}
windows:
  noted: {from: notes, running: true, by: [text], select: {amount: sum(amount)}}
  wages_paid: {from: wages, running: true, by: [person], select: {pay: sum(pay)}}
models:
  wages_broken: {sql: SELECT CAST(person AS INT) AS n FROM wages, retries: 0}
  open_total: {sql: SELECT sum(CAST(person AS INT)) AS n FROM wages, access: everyone, retries: 0}
dashboards:
  all:
    title: <i>Everything</i>
    filters:
      text: {options: SELECT DISTINCT text FROM notes}
      person: {options: SELECT DISTINCT person FROM wages}
    panels:
      - {title: Chart, type: bar, live: noted, drill: {text: text}}
      - title: Listed
        sql: SELECT text, amount FROM notes WHERE $text IS NULL OR text = $text ORDER BY amount DESC
        drill: {text: text}
      - {title: Paid, live: wages_paid}
  payroll:
    panels: [{title: Pay, sql: SELECT * FROM wages}]
"#;
const TEXTS: [&str; 5] =
    ["<img src=x onerror=alert(1)>", "<a href=\"//x\">b</a>", "=1+1", "' OR '1'='1", "&lt;%{y}&country=1"];
const DASHBOARD: &str = "/console/dashboards/firm/all";

#[test]
fn keys_and_groups_hold_on_every_page_and_text_stays_text() {
    let deployment = Deployment::new(PIPELINE);
    let add = |arguments: &[&str]| {
        deployment.run(&[&["keys", "add", "--keys", "keys"], arguments].concat()).lines().remove(0)
    };
    let [admin, reader, clerk] =
        [&["root", "admin"][..], &["reader", "read:firm"], &["clerk", "read:firm", "group:payroll"]].map(add);
    let (up, mut console) =
        (deployment.start("up", &["--keys", "keys"]), deployment.start("console", &["--keys", "keys"]));
    up.post_with("/v1/ingest/firm/wages", &[("X-API-Key", &admin)], "person,pay\nAda,70\nBo,-1\n").receipt();
    let page = console.get("/");
    contains(page.headers["content-security-policy"].to_str().unwrap(), "default-src 'none'; script-src 'self';")
        .unwrap();

    let browser = Browser::new(&console.http);
    browser.open("/console/loads");
    sign_in(&browser, "tmk_wrong");
    browser.await_text("//main", "That key is wrong");
    sign_in(&browser, &admin);
    load_hostile_text(&browser, &deployment);
    browser.click("//nav/a[.='Overview']");
    browser.await_text("//main", "wages_broken: model failed");
    browser.await_text("//main", "open_total: model failed");
    browser.await_text("//main", "notes: references");
    browser.open("/console/loads?tab=runs&troubled=true");
    browser.await_text(&rows("Latest runs"), "Ada cannot be read as int");
    browser.open(DASHBOARD);
    browser.await_texts(&rows("Paid"), &["Ada | 70"]);
    text_stays_text(&browser);

    browser.click(&button("Sign out"));
    sign_in(&browser, &reader);
    browser.await_texts("//section//h2", &["Chart", "Listed"]);
    assert_eq!(browser.texts("//nav/a").last().unwrap(), "<i>Everything</i>");
    routes_keep_to_the_groups(&console, &reader, &clerk);
    browser.open("/console/sql?q=SELECT * FROM firm.wages");
    browser.await_text("//*[@role='alert']", "not found");

    // The page finds its way back to a console that has restarted, and to what it has missed.
    browser.open(DASHBOARD);
    browser.await_text(&card("Chart"), "Live");
    console.stop();
    browser.await_text(&card("Chart"), "Reconnecting");
    up.post_with("/v1/ingest/firm/notes", &[("X-API-Key", &admin)], "text,amount\n=1+1,100\n").receipt();
    console.respawn().await_ready();
    browser.await_texts(&bars("Chart")[1], &["103", "5", "4", "2", "1"]);

    deployment.run(&["keys", "remove", "reader", "--keys", "keys"]).lines();
    browser.await_texts("//h1", &["Sign in"]);
    browser.assert_no_errors();
}

fn sign_in(browser: &Browser, key: &str) {
    browser.enter("//input[@type='password']", &format!("{key}{}", Browser::ENTER));
}

/// Through the console, which passes it on to the other process.
fn load_hostile_text(browser: &Browser, deployment: &Deployment) {
    let mut lines =
        Vec::from_iter(TEXTS.iter().zip((1..=5).rev()).map(|(text, n)| json!({"text": text, "amount": n}).to_string()));
    lines.push(json!({"text": "bad", "amount": "<b>x</b>"}).to_string());
    let file = deployment.folder().join("<u>notes.jsonl");
    std::fs::write(&file, lines.join("\n")).unwrap();
    browser.choose_file(&file);
    browser.await_text(&card("<u>notes.jsonl"), "6 | amount | <b>x</b>");
    browser.click("//a[.='Browse its rejects']");
    browser.await_text("//tbody/tr", "<b>x</b>");
    browser.click(&button("Replay all"));
    browser.await_text(&card("Replay"), "Rows accepted | 0 | Rows rejected | 1");
}

fn text_stays_text(browser: &Browser) {
    let listed = format!("{}/td[1]", rows("Listed"));
    browser.await_texts(&listed, &TEXTS);
    browser.await_texts(&bars("Chart")[0], &TEXTS);
    assert_eq!(browser.run("return document.querySelectorAll('main :is(img, i, b, u, .chart a)').length"), 0);
    for (panel, file) in [("Listed", "listed.csv"), ("Chart", "chart.csv")] {
        let text = browser.download(&format!("{}{}", card(panel), button("CSV")), file);
        let found =
            Vec::from_iter(csv::Reader::from_reader(text.as_bytes()).records().map(|row| row.unwrap()[0].to_owned()));
        assert_eq!(found, TEXTS.map(|text| text.replace("=1+1", "'=1+1")));
    }
    for (row, text) in TEXTS.iter().enumerate().skip(3) {
        browser.click(&format!("({listed})[{}]/a", row + 1));
        browser.await_texts(&listed, &[text]);
        browser.reload();
        browser.await_texts(&listed, &[text]);
        browser.click(&button("Reset"));
        browser.await_texts(&listed, &TEXTS);
    }
}

fn routes_keep_to_the_groups(console: &Process, reader: &str, clerk: &str) {
    let get = |path: &str, key: &str| console.get_with(path, &[("X-API-Key", key)]);
    for route in ["pipelines", "firm/status", "firm/tables", "firm/loads", "firm/runs", "firm/tables/notes/checks"]
        .map(|it| format!("/console/api/{it}"))
    {
        console.get(&route).assert_problem(401, "key is required");
        let (closed, open) = (get(&route, reader), get(&route, clerk));
        assert!(closed.status == 200 && !closed.text.contains("wages") && !closed.text.contains("Ada"), "{closed:?}");
        contains(&open.text, "wages").unwrap();
    }
    let of_tables = ["versions", "partitions", "checks"].map(|it| format!("/console/api/firm/tables/wages/{it}"));
    let of_rejects = ["reasons", "rows", "export"].map(|it| format!("/console/api/firm/rejects/wages/{it}"));
    for route in of_tables.iter().chain(&of_rejects) {
        get(route, reader).assert_problem(404, "has no");
        assert_eq!(get(route, clerk).status, 200, "{route}");
    }
    get("/v1/live/firm/wages_paid", reader).assert_problem(404, "has no window `wages_paid`");
    get("/v1/live/other/wages_paid", reader).assert_problem(403, "read:other");
    console.get("/v1/live/firm/noted").assert_problem(401, "key is required");
    let post = |path: &str| console.post_with(path, &[("X-API-Key", clerk)], "");
    post("/console/api/firm/rejects/notes/replay").assert_problem(403, "admin:firm");
    post("/v1/ingest/firm/notes").assert_problem(403, "ingest:firm");
}
