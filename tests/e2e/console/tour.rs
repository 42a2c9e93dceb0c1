//! What a newcomer does with the COVID example.

use std::time::{Duration, Instant};

use super::{bars, button, card, rows};
use crate::harness::{Browser, Deployment, Process, contains, eventually, example, repository};

const DASHBOARD: &str = "/console/dashboards/covid/cases";
const LIVE: &str = "Cases in the current hour";

#[test]
fn a_file_is_uploaded_mended_watched_live_filtered_drilled_into_and_exported() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml").replace("idle: 5s", "idle: 1s"));
    let up = deployment.start("up", &[]);
    eventually(|| contains(&up.log(), &format!("Its console is at {}\n", up.http)));
    let browser = Browser::new(&up.http);
    browser.open(DASHBOARD);
    browser.await_text(&card("Totals"), "No data yet");
    browser.await_text(&card(LIVE), "No rows yet");

    upload(&browser);
    look_around(&browser, &deployment);
    filter_and_export(&browser);
    repair(&browser, &deployment);
    watch(&browser, &up);
    query(&browser);
    browser.assert_no_errors();
}

fn upload(browser: &Browser) {
    browser.click("//nav/a[.='Overview']");
    browser.click("//a[.='Drop a file on the Loads page']");
    let sample = repository().join("examples/covid/sample.csv");
    browser.choose_file(&sample);
    let receipt = card("sample.csv");
    browser.await_text(&receipt, "Rows received | 11 | Rows accepted | 9 | Rows rejected | 2");
    browser.await_text(&receipt, "Format | csv | Encoding | utf-8 | Delimiter | comma | Header | line 1");
    browser.await_text(&receipt, "8 | global_new_confirmed | -7 | must be at least 0");
    browser.choose_file(&sample);
    browser.await_text(&receipt, "already loaded");

    browser.run(
        "const dataTransfer = new DataTransfer();
         dataTransfer.items.add(new File(['name,size\\nRome,3\\n'], 'città.csv'));
         document.body.dispatchEvent(new DragEvent('drop', {dataTransfer, bubbles: true}))",
    );
    browser.await_text(&card("città.csv"), "refused");
    browser.await_text(&rows("Latest loads"), "città.csv | send | refused");
    browser.await_text(&rows("Latest loads"), "sample.csv | send | loaded, with rejects");
}

fn look_around(browser: &Browser, deployment: &Deployment) {
    deployment.await_postgres("SELECT sum(confirmed) FROM covid.covid_daily", &["36613"]);
    deployment.await_balance();
    browser.click("//nav/a[.='Overview']");
    browser.await_text("//a[strong='cases']", "9 rows · 2 rejected so far | lag 0");
    browser.await_text("//a[strong='covid_processed']", "7 rows | watermark 2025-05-14 09:25 | lag 0");
    browser.await_text("//p[contains(@class, 'audit')]", "comparisons agree");
    assert_eq!(browser.run("return document.querySelectorAll('.edge[d]').length"), 3);

    browser.click("//a[strong='covid_processed']");
    browser.await_text(&rows("Columns"), "hourly_confirmed | int");
    browser.await_text(&rows("Partitions"), "2025-05-14");
    browser.await_text(&rows("Versions"), "write");
    browser.click("//a[strong='covid_daily']");
    browser.await_text(&rows("Quality"), "iso_3166 | passes");
    browser.await_text(&rows("Runs"), "from covid_processed v");
    browser.click(&button("iso_3166"));
    browser.await_text(&format!("{}//*[@class='ytick']", card("Quality")), "0");
}

fn filter_and_export(browser: &Browser) {
    browser.click("//nav/a[.='COVID-19 cases']");
    browser.await_text(&card("Totals"), "Confirmed | 36,613");
    browser.click("//select[@name='country']/option[.='IT']");
    browser.await_address(&format!("{DASHBOARD}?country=IT"));
    browser.await_texts(&rows("Countries"), &["IT | Italy | 6,250 | 125,011 | 3 | 2025-05-13"]);
    let file = browser.download(&format!("{}{}", card("Countries"), button("CSV")), "countries.csv");
    assert_eq!(file, "code,country,confirmed,deaths_to_date,reports,latest_day\nIT,Italy,6250,125011,3,2025-05-13\n");

    browser.open(&format!("{DASHBOARD}?since=2025-05-14"));
    browser.await_text(&card("Totals"), "Confirmed | 14,131");
    let [names, _] = bars(LIVE);
    browser.await_texts(&names, &["US", "CI"]);
    // A chart takes a click only once it has noticed the pointer.
    eventually(|| {
        browser.click_over(&format!("{}//*[@class='point']/*[name()='path']", card(LIVE)));
        browser.is_at(&format!("{DASHBOARD}?country=US&since=2025-05-14"))
    });
    browser.await_text(&card("Totals"), "Confirmed | 14,100");
    browser.await_texts(&names, &["US"]);
    browser.run("history.back()");
    browser.await_texts(&names, &["US", "CI"]);

    // The same with the keyboard alone.
    browser.run("document.querySelector('main').focus()");
    let mut presses = 0..60;
    let mut tab_to = |text: &str| presses.find(|_| browser.press(Browser::TAB) == text).unwrap();
    browser.await_text(&card("Cases by day"), "Côte d'Ivoire");
    tab_to("Table");
    browser.press(Browser::ENTER);
    tab_to("CI");
    browser.press(Browser::ENTER);
    browser.await_address(&format!("{DASHBOARD}?country=CI&since=2025-05-14"));

    browser.open(&format!("{DASHBOARD}?since=soon"));
    browser.await_text("//main", "Since must be a date like 2026-03-01");
}

fn repair(browser: &Browser, deployment: &Deployment) {
    browser.open("/console/loads?tab=rejects");
    browser.await_text(&card("Open rejects"), "2 open rejects");
    browser.click("//a[.='global_new_confirmed must be at least 0']");
    browser.await_texts("//tbody/tr", &["sample.csv | 8 | -7 | France,FR,-7,167000,2025-05-13 11:10:00"]);
    let repaired = deployment.folder().join("mended.csv");
    std::fs::write(&repaired, browser.download(&button("Export CSV"), "cases_rejects.csv").replace(",-7,", ",7,"))
        .unwrap();
    browser.choose_file(&repaired);
    browser.await_text(&card("Replay"), "Rows accepted | 1 | Rows rejected | 0");
    browser.await_text("//main", "None of these is open");
    browser.choose_file(&repaired);
    browser.await_text("//main", "There is nothing to replay");
    deployment.await_postgres("SELECT confirmed FROM covid.covid_daily WHERE country_code = 'FR'", &["7"]);
}

fn watch(browser: &Browser, up: &Process) {
    browser.open(DASHBOARD);
    let ([names, values], mut cases) = (bars(LIVE), 0);
    browser.await_texts(&names, &["US", "CI"]);
    // Every change must show. One in time is enough, since other tests share the machine.
    eventually(|| {
        cases += 1;
        let sent = Instant::now();
        up.post("/covid-data", "Japan,JP,1,10,2025-05-15 08:00:00").receipt();
        browser.await_texts(&values, &[&cases.to_string()]);
        Some(sent.elapsed()).filter(|taken| *taken > Duration::from_secs(2)).map_or(Ok(()), Err)
    });
    assert_eq!(browser.texts(&names), ["JP"]);
    browser.await_text(&card(LIVE), "2025-05-15 08:00 to 09:00 UTC");
    let file = browser.download(&format!("{}{}", card(LIVE), button("CSV")), "cases-in-the-current-hour.csv");
    contains(&file, &format!("\nJP,2025-05-15T08:00:00Z,2025-05-15T09:00:00Z,{cases},10,{cases},")).unwrap();
    // Nobody has reloaded the page.
    browser.await_text(&rows("Countries"), &format!("JP | Japan | {cases} |"));
}

fn query(browser: &Browser) {
    browser.click("//nav/a[.='SQL']");
    browser.enter("//textarea", "SELECT nothing FROM covid.cases");
    browser.click(&button("Run"));
    browser.await_text("//*[@role='alert']", "there is no column");
    let sql = "SELECT country_code AS code, confirmed, 9007199254740993 AS big FROM covid.covid_daily WHERE confirmed BETWEEN 800 AND 900";
    browser.enter("//textarea", sql);
    browser.click(&button("Run"));
    browser.await_texts(&rows("1 row"), &["KR | 820 | 9007199254740993"]);
    browser.await_texts(&bars("Chart")[1], &["820"]);
    assert_eq!(browser.download(&button("Download CSV"), "query.csv"), "code,confirmed,big\nKR,820,9007199254740993\n");
}
