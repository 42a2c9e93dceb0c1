//! The example's sample, saved again in every form by other people's writers.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Deployment, Ran, eventually, example, lake_by_log, repository, same};
use crate::run::Folder;

/// Each distinct outcome, and how many files had it.
const OUTCOMES: &str = "SELECT count(*), min(size) FROM (
    SELECT list((country_name, country_code_final, global_new_confirmed, global_total_deaths, event_ts) ORDER BY _line) AS rows,
           count(*) AS size FROM t GROUP BY _file_name) GROUP BY rows";

fn resave(folder: &Path) -> Vec<PathBuf> {
    let mut python = Command::new("python3");
    python.arg(repository().join("tests/readers/resave.py")).arg(repository().join("examples/covid/sample.csv"));
    Ran::of(python.arg(folder.join("forms"))).lines();
    let files: Vec<_> = std::fs::read_dir(folder.join("forms")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(files.len(), 23);
    files
}

#[test]
fn every_form_gives_the_same_rows_by_run_and_a_pipeline_of_its_own_by_init() {
    let folder = Folder::new(&example("covid/pipeline.yaml"));
    let files = resave(&folder.path(""));
    let receipts = folder.load(&files.iter().map(|file| file.to_str().unwrap()).collect::<Vec<_>>());
    for (file, receipt) in files.iter().zip(receipts) {
        assert_eq!([&receipt["accepted"], &receipt["rejected"]], [9, 2], "{file:?}: {receipt}");
        let own = file.with_extension("pipeline");
        let tried = folder.run(&["init", own.to_str().unwrap(), "--from", file.to_str().unwrap()]).lines().join("\n");
        let written = std::fs::read_to_string(own.join("pipeline.yaml")).unwrap();
        assert!(
            tried.contains("11 rows, 11 accepted") && written.contains("timestamp") && written.contains("\n    time: "),
            "{tried}\n{written}"
        );
    }
    assert_eq!(folder.read("covid.cases", OUTCOMES), ["23,9"]);
    assert_eq!(
        folder.read("covid.covid_processed", "SELECT count(*), sum(hourly_confirmed) / 23 FROM t"),
        ["7,36613.0"]
    );
}

#[test]
fn every_form_gives_the_same_rows_over_http_and_a_bomb_is_refused() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let up = deployment
        .start("up", &["--max-unpacked", "1MB", "--max-row", "1KB", "--max-columns", "9", "--max-depth", "3"]);
    for file in resave(deployment.folder()) {
        let headers = [("X-File-Name", file.to_str().unwrap()), ("Content-Type", "text/csv; charset=utf-8")];
        assert_eq!(
            up.post_with("/covid-data", &headers, std::fs::read(&file).unwrap()).receipt()["rejected"],
            2,
            "{file:?}"
        );
    }
    let mut bomb = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut bomb, crate::ingest::ROW.repeat(40_000).as_bytes()).unwrap();
    up.post("/covid-data", bomb.finish().unwrap()).assert_problem(413, "--max-unpacked");
    for (body, flag) in [
        ("x".repeat(2000), "--max-row"),
        (",x".repeat(10), "--max-columns"),
        (r#"{"a": [[[[1]]]]}"#.to_owned(), "--max-depth"),
    ] {
        crate::ingest::assert_refused(&up.post("/covid-data", body), flag);
    }
    deployment.await_postgres("SELECT row_count FROM tidemark.tables WHERE table_name = 'cases'", &["207"]);
    eventually(|| same(&lake_by_log(&deployment.table("covid.cases"), OUTCOMES), &["23,9"]));
}
