//! `tidemark run`.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Ran, contains, example, lake_by_folder, lake_by_log, tidemark};

const ITALY: &str =
    "SELECT hour(window_start), hourly_confirmed, record_count FROM t WHERE country_code_final = 'IT' ORDER BY 1";
const LATE_ROW: &str = "Italy,IT,50,0,2025-05-13 10:15:00";

pub struct Folder(TempDir);

impl Folder {
    pub fn new(pipeline: &str) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write("pipeline.yaml", pipeline);
        folder
    }

    pub fn with_sample() -> Self {
        let folder = Self::new(&example("covid/pipeline.yaml"));
        folder.write("sample.csv", example("covid/sample.csv"));
        folder.load(&["cases=sample.csv"]);
        folder
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    pub fn write(&self, file: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(file), content).unwrap();
    }

    /// With no PATH, so that it could not start Java or Postgres if it tried.
    pub fn command(&self, arguments: &[&str]) -> std::process::Command {
        let mut command = tidemark(self.0.path(), arguments);
        command.env("PATH", "");
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    /// The receipts.
    pub fn load(&self, inputs: &[&str]) -> Vec<Value> {
        let lines = self.run(&[&["run", ".", "--json", "--input"], inputs].concat()).lines();
        lines.iter().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn table(&self, name: &str) -> PathBuf {
        self.path("tidemark-data/lake").join(name.replace('.', "/"))
    }

    /// DuckDB SQL over `t`, a table that must read the same through its log and as a plain folder.
    pub fn read(&self, table: &str, sql: &str) -> Vec<String> {
        let rows = lake_by_log(&self.table(table), sql);
        crate::harness::same(&lake_by_folder(&self.table(table), sql), &rows).unwrap();
        rows
    }
}

#[test]
fn later_runs_add_and_amend_and_a_file_is_loaded_once() {
    let folder = Folder::with_sample();
    assert_eq!(folder.read("covid.covid_processed", ITALY), ["10,3350,2", "11,2900,1"]);
    assert_eq!(
        folder.read("covid.cases_rejects", "SELECT _line, _file_name FROM t ORDER BY 1"),
        ["8,sample.csv", "11,sample.csv"]
    );

    folder.write("late.csv", LATE_ROW);
    folder.write("renamed.csv", example("covid/sample.csv"));
    let receipts = folder.load(&["cases=late.csv", "renamed.csv"]);
    assert_eq!([&receipts[0]["duplicate"], &receipts[1]["duplicate"]], [false, true]);
    assert_eq!(folder.read("covid.covid_processed", ITALY), ["10,3400,3", "11,2900,1"]);

    folder.load(&["late.csv", "--force"]);
    assert_eq!(folder.read("covid.covid_processed", ITALY), ["10,3450,4", "11,2900,1"]);
    assert_eq!(folder.read("tidemark.loads", "SELECT count(*), sum(accepted) FROM t"), ["3,11"]);
}

#[test]
fn lost_state_and_a_lost_window_table_are_computed_anew() {
    let folder = Folder::with_sample();
    folder.write("late.csv", LATE_ROW);
    fs::remove_dir_all(folder.path("tidemark-data/state")).unwrap();
    folder.load(&["late.csv"]);
    assert_eq!(folder.read("covid.covid_processed", ITALY), ["10,3400,3", "11,2900,1"]);

    fs::remove_dir_all(folder.table("covid.covid_processed")).unwrap();
    folder.load(&["late.csv"]);
    assert_eq!(folder.read("covid.covid_processed", ITALY), ["10,3400,3", "11,2900,1"]);
}

#[test]
fn lateness_is_decided_by_partition_and_remembered_between_runs() {
    let folder = Folder::new(&example("covid/pipeline.yaml").replace("idle: 5s", "late: divert"));
    // IT and US are in different partitions.
    folder.write("first.csv", "a,IT,1,0,2025-05-13 12:00\nb,US,2,0,2025-05-13 10:00");
    folder.write("second.csv", "c,IT,4,0,2025-05-13 10:00\nd,US,8,0,2025-05-13 10:00");
    folder.load(&["first.csv"]);
    folder.load(&["second.csv"]);
    fs::remove_dir_all(folder.path("tidemark-data/state")).unwrap();
    folder.load(&["second.csv"]);
    assert_eq!(folder.read("covid.covid_processed_late", "SELECT country_name FROM t"), ["c"]);
    assert_eq!(
        folder.read("covid.covid_processed", "SELECT country_code_final, hourly_confirmed FROM t ORDER BY 1"),
        ["IT,1", "US,10"]
    );
}

#[test]
fn a_refused_file_fails_the_run_and_does_not_stop_the_next() {
    let folder = Folder::new(&example("covid/pipeline.yaml"));
    folder.write("bad.csv", "Country,Country_code\nItaly,IT");
    folder.write("good.csv", LATE_ROW);
    let ran = folder.run(&["run", ".", "--input", "cases=bad.csv", "--input", "cases=good.csv"]);
    ran.fails_with("missing the required column global_new_confirmed");
    contains(&ran.out, "good.csv -> covid.cases: 1 row, 1 accepted, 0 rejected").unwrap();
    assert_eq!(folder.read("covid.cases", "SELECT count(*) FROM t"), ["1"]);

    folder.run(&["run", ".", "--input", "case=good.csv"]).fails_with("did you mean `cases`?");
    folder.run(&["run", ".", "--input", "cases=absent.csv"]).fails_with("cannot read absent.csv");
    folder.run(&["up", "."]).fails_with("belongs to `tidemark run`");
}

#[test]
fn a_run_killed_at_any_commit_is_finished_by_the_next() {
    let pipeline = example("covid/pipeline.yaml").replace("idle: 5s", "amend_for: 1h");
    // The rows, the rejects, the receipt, the late rows and the windows.
    for commit in 1..=5 {
        for moment in ["before", "after"] {
            let folder = Folder::new(&pipeline);
            folder.write("sample.csv", example("covid/sample.csv"));
            let mut doomed = folder.command(&["run", ".", "--input", "sample.csv"]);
            assert_eq!(
                Ran::of(doomed.env("TIDEMARK_FAILPOINT", format!("KILL:{commit}:lake.{moment}-commit"))).code,
                None
            );

            let receipt = folder.load(&["sample.csv"]).remove(0);
            assert_eq!(receipt["duplicate"], (commit, moment) != (1, "before"));
            let ledger = folder.run(&["audit", "."]).lines().join("\n");
            for checked in ["loads: 1, accepted: 9, rejected: 2", "windows: 7", "late table       rows: 1"] {
                contains(&ledger, checked).unwrap();
            }
        }
    }
}

#[test]
fn audit_keeps_a_windows_expressions_away_from_the_rows_they_failed_on() {
    let folder = Folder::new(
        "{name: p, streams: {s: {time: day, fields: {day: date, n: int, m: int}}},
          windows: {w: {from: s, tumble: 1d, late: divert, where: 8 / n > 0, select: {total: sum(8 / m)}}}}",
    );
    folder.write("rows.csv", "2025-05-13,1,1\n".repeat(9) + "2025-05-13,0,1\n2025-05-13,1,0\n2025-05-01,1,1\n");
    folder.load(&["rows.csv"]);
    contains(&folder.run(&["audit", "."]).lines().join("\n"), "late table       rows: 3").unwrap();
}
