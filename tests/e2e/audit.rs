//! `tidemark audit` finds damage, and `tidemark rebuild` mends it.

use std::fs;

use crate::harness::{Deployment, Process, Ran, contains, eventually, example, lake_by_folder};

pub const WINDOW: &str = "covid.covid_processed";
pub const TOTAL: &str = "SELECT count(*), sum(hourly_confirmed) FROM covid.covid_processed";
pub const SAMPLE_TOTAL: &str = "7,36613";

/// The COVID example with its stream in Postgres too, its sample loaded, and every window closed.
pub fn loaded() -> (Deployment, Process) {
    let pipeline = example("covid/pipeline.yaml").replace("idle: 5s", "idle: 1s");
    let deployment = Deployment::new(&pipeline.replace("    time: event_ts", "    time: event_ts\n    postgres: true"));
    let up = deployment.start("up", &[]);
    up.post("/covid-data", example("covid/sample.csv")).receipt();
    deployment.await_lake(TOTAL, &[SAMPLE_TOTAL]);
    (deployment, up)
}

/// No key's revision ever repeats or goes back in the topic.
pub fn assert_revisions_grow(deployment: &Deployment, topic: &str) {
    let revision = "(decode(value)->>'revision')::BIGINT";
    let steps =
        format!("SELECT {revision} - lag({revision}) OVER (PARTITION BY key ORDER BY \"offset\") AS step FROM topic");
    assert_eq!(deployment.topic(topic, &format!("SELECT count(*) FROM ({steps}) WHERE step <= 0")), ["0"]);
}

#[test]
fn rows_deleted_from_changed_in_or_added_to_postgres_are_found_and_mended() {
    let (deployment, up) = loaded();
    let ledger = deployment.run(&["audit", "covid"]).lines().join("\n");
    contains(&ledger, "loads: 1, accepted: 9, rejected: 2").unwrap();
    assert!(!ledger.contains("unchecked"), "{ledger}");

    let damage = "DELETE FROM covid.covid_processed WHERE country_code_final = 'KR';
        UPDATE covid.covid_processed SET hourly_confirmed = 1, revision = 900 WHERE country_code_final = 'NA';
        UPDATE covid.covid_processed SET country_code_final = 'XX' WHERE country_code_final = 'CI';
        UPDATE covid.cases SET country_name = 'Elsewhere' WHERE country_code_final = 'KR';
        UPDATE tidemark.partitions SET row_count = 1 WHERE partition = '2025-05-13'";
    deployment.postgres(damage).unwrap();
    let found = deployment.run(&["audit", "."]);
    found.fails_with(r#"{"country_code_final":"KR","window_start":"2025-05-13T10:00:00Z"} is missing"#);
    found.fails_with(r#""NA","window_start":"2025-05-13T10:00:00Z"} is [hourly_confirmed 1, max_total_deaths 4090"#);
    found.fails_with(r#""XX","window_start":"2025-05-14T09:00:00Z"} is there, but no rows"#);
    found.fails_with("the lake and Postgres have different values");
    found.fails_with("2025-05-13: files, rows and bytes are (1, 1,");

    contains(&deployment.run(&["rebuild", WINDOW]).lines()[0], "windows sent: 7, keys deleted: 1").unwrap();
    deployment.run(&["rebuild", "covid.cases"]).lines();
    deployment.await_balance();
    assert_eq!(deployment.postgres("SELECT min(revision) FROM covid.covid_processed").unwrap(), ["901"]);
    assert_eq!(deployment.topic(WINDOW, "SELECT key ->> 'country_code_final' FROM topic WHERE value IS NULL"), ["XX"]);

    up.post("/covid-data", "Italy,IT,7,0,2025-05-13 10:10\nPeru,PE,80,0,2025-05-13 10:10").receipt();
    deployment.await_postgres(TOTAL, &["8,36700"]);
    deployment.await_postgres("SELECT count(*) FROM covid.cases", &["11"]);
    assert_revisions_grow(&deployment, WINDOW);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn a_missing_file_and_a_duplicated_file_are_found_and_mended() {
    let (deployment, _up) = loaded();
    let (windows, rows) = (deployment.files(WINDOW), deployment.files("covid.cases"));
    fs::remove_file(&windows[0]).unwrap();
    fs::copy(&windows[1], windows[1].with_file_name("a copy.parquet")).unwrap();
    let found = deployment.run(&["audit", "."]);
    found.fails_with(&format!("ingest_date=2025-05-13/{} is missing", windows[0].file_name().unwrap().display()));
    found.fails_with("ingest_date=2025-05-14/a copy.parquet is in the folder but not in the log");

    fs::remove_file(&rows[0]).unwrap();
    deployment.run(&["rebuild", WINDOW]).fails_with("run `tidemark rebuild covid.cases` first");
    contains(&deployment.run(&["rebuild", "covid.cases"]).lines()[0], "refills it from the topic").unwrap();
    deployment.run(&["rebuild", WINDOW]).lines();
    deployment.await_balance();
    assert_eq!(lake_by_folder(&deployment.table(WINDOW), &TOTAL.replace(WINDOW, "t")), [SAMPLE_TOTAL]);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn a_file_that_the_log_itself_has_twice_is_found() {
    let (deployment, mut up) = loaded();
    deployment.await_balance();
    up.stop();
    let (log, file) = (deployment.table("covid.cases").join("_delta_log"), deployment.files("covid.cases").remove(0));
    fs::copy(&file, file.with_file_name("again.parquet")).unwrap();
    let entries: Vec<_> =
        (0..).map_while(|version| fs::read_to_string(log.join(format!("{version:020}.json"))).ok()).collect();
    let name = file.file_name().unwrap().to_str().unwrap();
    let add = entries.iter().flat_map(|entry| entry.lines()).find(|action| action.contains(name)).unwrap();
    fs::write(log.join(format!("{:020}.json", entries.len())), add.replace(name, "again.parquet")).unwrap();

    let found = deployment.run(&["audit", ".", "--wait", "1s"]);
    found.fails_with("more than once");
    found.fails_with("9 accepted on its receipt");
    found.fails_with("is the registrar running?");
}

#[test]
fn a_dropped_postgres_table_and_a_deleted_lake_table_fill_again_by_themselves() {
    let (deployment, _up) = loaded();
    deployment.postgres("DROP TABLE covid.covid_processed").unwrap();
    fs::rename(deployment.table(WINDOW), deployment.folder().join("moved away")).unwrap();
    deployment.await_postgres(TOTAL, &[SAMPLE_TOTAL]);
    deployment.await_lake(TOTAL, &[SAMPLE_TOTAL]);
    deployment.await_balance();
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn an_interrupted_rebuild_keeps_the_window_paused_until_it_is_run_again() {
    let (deployment, up) = loaded();
    let mut doomed = deployment.command(&["rebuild", WINDOW]);
    assert_eq!(Ran::of(doomed.env("TIDEMARK_FAILPOINT", "KILL:9:kafka.after-commit")).code, None);
    up.post("/covid-data", "Italy,IT,7,0,2025-05-13 10:10").receipt();
    eventually(|| contains(&up.get("/readyz").text, "run it again"));

    deployment.run(&["rebuild", WINDOW]).lines();
    up.post("/covid-data", "Italy,IT,80,0,2025-05-13 10:10").receipt();
    deployment.await_postgres(TOTAL, &["7,36700"]);
    deployment.await_balance();
    assert_revisions_grow(&deployment, WINDOW);
}

#[test]
fn awkward_values_that_are_stored_rightly_are_no_difference() {
    let deployment = Deployment::new(
        "{name: p, streams: {s: {time: day, postgres: true, fields: {day: date, x: float, n: int}, derive: {y: -x}}},
          windows: {w: {from: s, tumble: 7d, idle: 1s, where: 'coalesce(8 / n, 1) > 0', postgres: true,
                        select: {total: sum(x), mean: avg(x), huge: sum(n * 4611686018427387904)}}}}",
    );
    let rows = "day,x,n\n2025-05-13,1e16,1\n2025-05-13,1,1\n2025-05-13,-1e16,\n2025-05-13,1,\n2025-05-13,-0.0,\n\
        2025-05-13,5,0\n0001-01-01,5,\n";
    let up = deployment.start("up", &[]);
    up.post("/v1/ingest/p/s", rows).receipt();
    deployment.await_lake("SELECT total, huge, _error FROM p.w", &["2.0,,`huge` does not fit the type int"]);
    contains(&deployment.run(&["audit", "."]).lines().join("\n"), "late table       rows: 2").unwrap();
}
