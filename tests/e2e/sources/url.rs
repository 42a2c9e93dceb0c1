use serde_json::json;

use super::publisher::Publisher;
use crate::harness::{Deployment, Process, contains, eventually, lake_by_folder, same};
use crate::run::Folder;

const PIPELINE: &str = "
name: flu
streams:
  cases:
    url: {address: 'ADDRESS', every: 300ms, max_size: 2MB, headers: {X-Token: swordfish}, redirects: [OTHER]}
    load: replace
    key: land
    time: day
    topic: {partitions: 2}
    postgres: true
    fields: {land: text, day: date, n: int}
windows:
  daily: {from: cases, tumble: 1d, idle: 1s, by: [land], select: {total: sum(n), most: max(n)}, postgres: true}
";
const MONDAY: &str = "land,day,n\nIT,2025-01-01,5\nIT,2025-01-02,9\nFR,2025-01-01,7\nES,2025-01-01,1";
const TUESDAY: &str = "land,day,n\nIT,2025-01-01,4\nDE,2025-01-03,2";
const WINDOWS: &str = "SELECT land, total, most FROM t ORDER BY land, total";

fn pipeline(address: &str, other: &str) -> String {
    PIPELINE.replace("ADDRESS", address).replace("OTHER", other)
}

#[track_caller]
fn await_everywhere(deployment: &Deployment, windows: &[&str], rows: &str) {
    deployment.await_postgres(&WINDOWS.replace("FROM t", "FROM flu.daily"), windows);
    deployment.await_postgres("SELECT count(*), sum(n) FROM flu.cases", &[rows]);
    deployment.await_lake("SELECT count(*), sum(n) FROM flu.cases", &[rows]);
    eventually(|| same(&lake_by_folder(&deployment.table("flu.daily"), WINDOWS), windows));
    let types = json!({"land": "VARCHAR", "total": "BIGINT", "most": "BIGINT"});
    assert_eq!(deployment.newest_in_topic("flu.daily", &types, WINDOWS), windows);
}

#[test]
fn a_republished_file_replaces_its_rows_everywhere_and_posted_rows_stay() {
    let publisher = Publisher::start();
    publisher.put("/cases.csv", 200, MONDAY);
    let deployment = Deployment::new(&pipeline(&format!("{}/cases.csv", publisher.url), &publisher.url));
    let mut up = deployment.start("up", &[]);
    up.post("/v1/ingest/flu/cases", "FR,2025-01-01,3").receipt();
    await_everywhere(&deployment, &["ES,1,1", "FR,10,7", "IT,5,5", "IT,9,9"], "5,25");
    eventually(|| {
        publisher.requests().iter().any(|(status, _)| *status == 304).then_some(()).ok_or("it is not conditional")
    });

    // Two chunks, and a crash before the last commit of some consumer.
    up.kill();
    publisher.put("/cases.csv", 200, &format!("{TUESDAY}{}", "\nDE,2025-01-03,0".repeat(33_000)));
    up.respawn_armed("KILL:3:kafka.before-commit");
    up.respawn().await_ready();
    await_everywhere(&deployment, &["DE,2,2", "FR,3,3", "IT,4,4"], "33003,9");

    publisher.put("/cases.csv", 200, "land,day,n\nIT,soon,1");
    eventually(|| contains(&up.get("/readyz").text, "they replace nothing"));
    publisher.put("/cases.csv", 200, MONDAY);
    await_everywhere(&deployment, &["ES,1,1", "FR,10,7", "IT,5,5", "IT,9,9"], "5,25");
    deployment.await_postgres(
        "SELECT source, status, count(*) FROM tidemark.loads GROUP BY 1, 2 ORDER BY 1, 2",
        &["http,loaded,1", "url,loaded,3", "url,refused,1"],
    );
    assert!(!deployment.await_balance().contains("unchecked"));
    deployment.run(&["rebuild", "flu.daily"]).lines();
    publisher.put("/cases.csv", 200, TUESDAY);
    await_everywhere(&deployment, &["DE,2,2", "FR,3,3", "IT,4,4"], "3,9");
}

#[test]
fn a_url_that_fails_is_tried_again_and_leads_only_where_the_pipeline_says() {
    let [publisher, mirror, stranger] = [(); 3].map(|()| Publisher::start());
    let address = format!("{}/cases.csv?token=swordfish", publisher.url);
    let deployment = Deployment::new(&pipeline(&address, &mirror.url).replace("replace", "append"));
    publisher.put("/cases.csv", 503, "");
    let ingest = deployment.start("ingest", &["--log", "debug"]);
    let await_warning = |warning| {
        eventually(|| contains(&ingest.get("/readyz").text, warning));
        assert_eq!((ingest.get("/readyz").status, ingest.metric("tidemark_source_up")), (200, Some(0.0)));
    };
    await_warning("the server answers 503");
    publisher.put("/cases.csv", 200, &"x".repeat(2_000_001));
    await_warning("raise the `max_size`");
    publisher.put("/cases.csv", 302, &stranger.url);
    await_warning(&format!("add `redirects: [{}]`", stranger.url));

    mirror.put("/copy", 200, MONDAY);
    publisher.put("/cases.csv", 302, &format!("{}/copy", mirror.url));
    eventually(|| Some(ingest.metric("tidemark_source_up")).filter(|up| *up == Some(1.0)).ok_or("it still fails"));
    mirror.put("/copy", 200, TUESDAY);
    eventually(|| same(&deployment.topic("flu.cases", "SELECT count(*) FROM topic"), &["6"]));
    let tokens =
        |server: &Publisher| server.requests().iter().filter(|(_, headers)| headers.contains_key("x-token")).count();
    assert!(
        tokens(&publisher) > 0
            && tokens(&mirror) == 0
            && stranger.requests().is_empty()
            && !ingest.log().contains("swordfish")
    );

    deployment.write_pipeline(&pipeline(&address, &mirror.url).replace("    load: replace\n", ""));
    deployment.run(&["check", "."]).fails_with("add `load: replace` if the file is republished whole");
}

#[test]
fn a_retry_does_not_bring_a_replaced_load_back_but_mended_rules_see_the_file_again() {
    let pipeline =
        |most| format!("{{name: p, streams: {{s: {{load: replace, fields: {{n: {{type: int, max: {most}}}}}}}}}}}");
    let deployment = Deployment::new(&pipeline(5));
    let mut ingest = deployment.start("ingest", &[]);
    let post = |ingest: &Process, key, body| ingest.post_with("/v1/ingest/p/s", &[("Idempotency-Key", key)], body);
    let first = post(&ingest, "a", "1").receipt();
    assert_eq!(post(&ingest, "b", "2\n7").receipt()["rejected"], 1);
    let retried = post(&ingest, "a", "1").receipt();
    assert_eq!((&retried["load_id"], &retried["duplicate"]), (&first["load_id"], &json!(true)));
    post(&ingest, "a", "3").assert_problem(409, "another body");
    assert_eq!(post(&ingest, "c", "2\n7").receipt()["duplicate"], true);

    ingest.stop();
    deployment.write_pipeline(&format!("# A comment changes no rule.\n{}", pipeline(5)));
    ingest.respawn().await_ready();
    assert_eq!(post(&ingest, "e", "2\n7").receipt()["duplicate"], true);

    ingest.stop();
    deployment.write_pipeline(&pipeline(9));
    ingest.respawn().await_ready();
    assert_eq!(post(&ingest, "d", "2\n7").receipt()["accepted"], 2);
}

#[test]
fn one_page_of_several_replaces_nothing_and_a_busy_publisher_is_left_alone() {
    let publisher = Publisher::start();
    publisher.put("/cases.csv", 429, "");
    publisher.set_header("retry-after", "4");
    let deployment = Deployment::new(&pipeline(&format!("{}/cases.csv", publisher.url), &publisher.url));
    let ingest = deployment.start("ingest", &[]);
    ingest.await_report("429");
    publisher.set_header("link", r#"</cases.csv?a=1,2>; rel=prev, </cases.csv?page=2>; title="x"; rel="last next""#);
    publisher.put("/cases.csv", 200, MONDAY);
    ingest.await_report("several pages");
    assert!(publisher.first_pause().unwrap().as_secs() >= 4);
    assert_eq!(deployment.topic("flu.cases", "SELECT count(*) FROM topic"), ["0"]);

    publisher.set_header("link", r#"</next>; rel="describedby""#);
    eventually(|| same(&deployment.topic("flu.cases", "SELECT count(value) FROM topic"), &["4"]));
}

#[test]
fn a_file_that_comes_back_is_loaded_by_a_copy_that_never_saw_it_go() {
    let publisher = Publisher::start();
    publisher.put("/cases.csv", 200, MONDAY);
    publisher.put("/meanwhile.csv", 200, TUESDAY);
    let deployment = Deployment::new(&pipeline(&format!("{}/cases.csv", publisher.url), &publisher.url));
    let _sink = deployment.start("sink", &[]);
    let asleep = deployment.start("ingest", &[]);
    let await_total = |total| deployment.await_postgres("SELECT sum(n) FROM flu.cases", &[total]);
    await_total("22");

    asleep.signal(nix::sys::signal::Signal::SIGSTOP);
    deployment.write_pipeline(&pipeline(&format!("{}/meanwhile.csv", publisher.url), &publisher.url));
    let mut other = deployment.start("ingest", &[]);
    await_total("6");
    other.stop();
    asleep.signal(nix::sys::signal::Signal::SIGCONT);
    await_total("22");
}

#[test]
fn under_run_each_file_replaces_the_last() {
    let folder = Folder::new(&pipeline("http://127.0.0.1/unused", "http://127.0.0.1"));
    [("monday", MONDAY), ("tuesday", TUESDAY), ("none", "land,day,n")]
        .into_iter()
        .for_each(|(name, text)| folder.write(name, text));
    let windows = || {
        folder.run(&["query", &WINDOWS.replace("FROM t", "FROM flu.daily"), "--format", "csv"]).lines()[1..].join(" ")
    };
    let duplicates = |files| folder.load(files).iter().map(|receipt| receipt["duplicate"] == true).collect::<Vec<_>>();
    assert_eq!(
        (duplicates(&["monday"]), duplicates(&["tuesday", "tuesday"]), windows()),
        (vec![false], vec![false, true], "DE,2,2 IT,4,4".into())
    );
    assert_eq!((duplicates(&["none"]), windows()), (vec![false], String::new()));
    assert_eq!((duplicates(&["monday"]), windows()), (vec![false], "ES,1,1 FR,7,7 IT,5,5 IT,9,9".into()));
    assert_eq!(folder.read("flu.cases", "SELECT count(*) FROM t"), ["4"]);
    folder.run(&["audit", "."]).lines();
}
