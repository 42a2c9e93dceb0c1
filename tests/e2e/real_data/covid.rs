//! The COVID example, against figures that DuckDB computed in batch.

use std::io::Read;

use rand::prelude::*;
use serde_json::{Value, json};

use crate::harness::{Deployment, example, lake_by_folder, lake_by_log, same};
use crate::run::Folder;

const CASES: &str = "covid/cases.csv.gz";
const WHO: &str = "covid/who.csv";
const WINDOWS: &str =
    "SELECT country_code_final, window_start, hourly_confirmed, max_total_deaths, record_count FROM t ORDER BY 1, 2";

fn read(file: &str) -> String {
    let bytes = std::fs::read(super::path(file)).unwrap_or_else(|error| panic!("{file}: {error}"));
    let mut text = String::new();
    match file.ends_with(".gz") {
        true => flate2::read::GzDecoder::new(&bytes[..]).read_to_string(&mut text).unwrap(),
        false => (&bytes[..]).read_to_string(&mut text).unwrap(),
    };
    text
}

/// Received, accepted, rejected, and the sum of confirmed cases.
fn expected_counts(file: &str) -> [u64; 4] {
    let counts = read("expected/covid_counts.csv");
    let mut rows = csv::Reader::from_reader(counts.as_bytes()).into_deserialize::<(String, [u64; 4])>();
    rows.find_map(|row| Some(row.unwrap()).filter(|(name, _)| name == file)).unwrap().1
}

fn expected_windows() -> Vec<String> {
    let mut windows: Vec<_> = read("expected/covid_processed.csv.gz").lines().skip(1).map(str::to_owned).collect();
    windows.sort();
    assert_eq!(windows.len(), 223_885);
    windows
}

fn assert_counts(receipts: &[Value], file: &str) {
    let total = |name| receipts.iter().map(|receipt| receipt[name].as_u64().unwrap()).sum::<u64>();
    assert_eq!(["received", "accepted", "rejected"].map(total), expected_counts(file)[..3]);
}

fn assert_everything_agrees(deployment: &Deployment) {
    let (windows, [_, accepted, rejected, confirmed]) = (expected_windows(), expected_counts(CASES));
    let totals = [format!("{},{confirmed}", windows.len())];
    deployment.await_postgres("SELECT count(*), sum(hourly_confirmed) FROM covid.covid_processed WHERE final", &totals);
    same(&deployment.postgres(&WINDOWS.replace("FROM t", "FROM covid.covid_processed")).unwrap(), &windows).unwrap();
    let types = json!({
        "country_code_final": "VARCHAR", "window_start": "TIMESTAMPTZ", "hourly_confirmed": "BIGINT",
        "max_total_deaths": "BIGINT", "record_count": "BIGINT",
    });
    same(&deployment.newest_in_topic("covid.covid_processed", &types, WINDOWS), &windows).unwrap();

    let rows = [
        format!("cases,{accepted}"),
        format!("cases_rejects,{rejected}"),
        // The file has one report a day.
        format!("covid_daily,{}", windows.len()),
        format!("covid_processed,{}", windows.len()),
    ];
    deployment
        .await_postgres("SELECT table_name, row_count FROM tidemark.tables WHERE row_count > 0 ORDER BY 1", &rows);
    deployment
        .await_postgres("SELECT table_name, sum(row_count) FROM tidemark.partitions GROUP BY 1 ORDER BY 1", &rows);
    deployment.run(&["audit", "."]).lines();
    for read in [lake_by_log, lake_by_folder] {
        same(&read(&deployment.table("covid.covid_processed"), WINDOWS), &windows).unwrap();
        let stream = read(&deployment.table("covid.cases"), "SELECT count(*), sum(global_new_confirmed) FROM t");
        assert_eq!(stream, [format!("{accepted},{confirmed}")]);
    }
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn the_whole_file_posted_at_once() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let up = deployment.start("up", &["--lake-commit", "10s"]);
    assert_counts(&[up.post("/covid-data", read(&format!("data/{CASES}"))).receipt()], CASES);
    assert_everything_agrees(&deployment);
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn three_shuffled_parts_with_restarts_between() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let mut up = deployment.start("up", &["--lake-commit", "10s"]);
    let file = read(&format!("data/{CASES}"));
    let (header, rows) = file.split_once('\n').unwrap();
    let mut rows: Vec<_> = rows.lines().collect();
    rows.shuffle(&mut StdRng::seed_from_u64(1));

    let mut receipts = Vec::new();
    for (number, part) in rows.chunks(rows.len().div_ceil(3)).enumerate() {
        match number {
            0 => {}
            1 => up.kill(),
            _ => up.stop(),
        }
        if number > 0 {
            up.respawn().await_ready();
        }
        receipts.push(up.post("/covid-data", format!("{header}\n{}", part.join("\n"))).receipt());
    }
    assert_counts(&receipts, CASES);
    assert_everything_agrees(&deployment);
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn the_whole_file_by_run() {
    let folder = Folder::new(&example("covid/pipeline.yaml"));
    assert_counts(&folder.load(&[super::path(&format!("data/{CASES}")).to_str().unwrap()]), CASES);
    same(&folder.read("covid.covid_processed", WINDOWS), &expected_windows()).unwrap();
    folder.run(&["audit", "."]).lines();
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn the_file_of_the_who_posted_and_by_run() {
    let (file, confirmed) = (read(&format!("data/{WHO}")), [expected_counts(WHO)[3].to_string()]);
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let up = deployment.start("up", &[]);
    assert_counts(&[up.post("/covid-data", file.clone()).receipt()], WHO);
    deployment.await_postgres("SELECT sum(hourly_confirmed) FROM covid.covid_processed", &confirmed);

    let folder = Folder::new(&example("covid/pipeline.yaml"));
    folder.write("who.csv", file);
    assert_counts(&folder.load(&["cases=who.csv"]), WHO);
    assert_eq!(folder.read("covid.covid_processed", "SELECT sum(hourly_confirmed) FROM t"), confirmed);
}
