//! `check`, `query`, and what all commands share.

use serde_json::{Value, json};

use crate::harness::{Ran, contains, example};
use crate::run::Folder;

#[test]
fn check_shows_the_tables_or_the_file_line_and_hint_of_a_mistake() {
    let folder = Folder::new(&example("covid/pipeline.yaml").replace("tumble: 1h", "tumble: ${SIZE}"));
    let checked = Ran::of(folder.command(&["check", "."]).env("SIZE", "1h")).lines().join("\n");
    contains(&checked, "window covid.covid_processed: topic covid.covid_processed, lake by ingest_date, Postgres")
        .unwrap();
    folder.run(&["check", "pipeline.yaml"]).fails_with("pipeline.yaml:24: the environment variable SIZE is not set");

    folder.write(
        "pipeline.yaml",
        example("covid/pipeline.yaml").replace("sum(global_new_confirmed)", "sum(global_new_confirmd)"),
    );
    folder.run(&["check", "pipeline.yaml"]).fails_with(
        "pipeline.yaml:29: there is no column `global_new_confirmd`\n  29 | hourly_confirmed: sum(global_new_confirmd)\n  \
         hint: did you mean `global_new_confirmed`?",
    );
    assert_eq!(folder.run(&["check"]).code, Some(2));
}

#[test]
fn query_prints_tables_csv_and_json_and_keeps_text_harmless() {
    let folder = Folder::with_sample();
    let query = |sql: &str, flags: &[&str]| folder.run(&[&["query", sql], flags].concat());
    let korea = "SELECT country_name, event_ts FROM covid.cases WHERE country_code_final = 'KR'";
    assert_eq!(
        query(korea, &["--format", "csv"]).lines(),
        ["country_name,event_ts", "\"Korea, South\",2025-05-13T10:20:00Z"]
    );
    let rows: Value = serde_json::from_str(&query(korea, &["--format", "json"]).out).unwrap();
    assert_eq!(rows, json!([{"country_name": "Korea, South", "event_ts": "2025-05-13T10:20:00Z"}]));
    assert_eq!(query(&format!("{korea} AND false"), &["--format", "csv"]).lines(), ["country_name,event_ts"]);

    let nasty = "SELECT '=1+1' AS a, '-7' AS b, chr(27) || '[2J' AS c";
    assert_eq!(query(nasty, &["--format", "csv"]).lines()[1], "'=1+1,-7,\u{1b}[2J");
    assert_eq!(query(nasty, &["--format", "csv", "--verbatim"]).lines()[1], "=1+1,-7,\u{1b}[2J");
    assert_eq!(query(nasty, &[]).lines()[3], r"| =1+1 | -7 | \u{1b}[2J |");
    query("SELECT * FROM cases", &[]).fails_with("tables: covid.cases, covid.cases_rejects");
}

#[test]
fn check_refuses_an_endless_expression_and_warns_of_a_hop_that_multiplies_rows() {
    let pipeline = |terms| {
        let sum = vec!["n"; terms].join(" + ");
        format!(
            "name: p\nstreams: {{s: {{fields: {{n: int}}, derive: {{sum: {sum}}}}}}}\n\
             windows: {{w: {{from: s, hop: {{size: 1d, every: 1s}}, select: {{rows: count(*)}}}}}}"
        )
    };
    let folder = Folder::new(&pipeline(10_000));
    folder.run(&["check", "."]).fails_with("pipeline.yaml:2: this SQL has over");
    folder.write("pipeline.yaml", pipeline(2));
    let checked = folder.run(&["check", "."]);
    contains(&checked.err, "line 3: each row is in 86,400 windows").unwrap();
    assert_eq!(checked.code, Some(0));
}

#[test]
fn ddl_defines_tables_by_their_log_when_asked_and_says_what_a_reader_should_know() {
    let folder = Folder::with_sample();
    let ddl = |flags: &[&str]| folder.run(&[&["ddl", "covid", "--dialect"], flags].concat()).lines().join("\n");
    let plain = ddl(&["hive"]);
    ["`--delta`", "Hive 2 and 3", "STORED AS PARQUET"].iter().for_each(|it| contains(&plain, it).unwrap());
    for (dialect, reader) in [("spark", "USING DELTA"), ("duckdb", "delta_scan"), ("trino", "register_table")] {
        let delta = ddl(&[dialect, "--delta"]);
        assert!(delta.contains(reader) && !delta.to_lowercase().contains("parquet"), "{delta}");
    }
}
