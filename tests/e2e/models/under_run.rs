use std::fs;

use serde_json::Value;

use super::{SHOP, deep_query, shop_with_deep_model};
use crate::harness::{Ran, contains, lake_by_log, python};
use crate::run::Folder;

const RUNS: &str = "SELECT name, table_name, status, version, inputs FROM t WHERE name <> 'load' AND name <> 'compact' ORDER BY ended_at";

#[test]
fn models_run_in_order_only_when_something_has_changed_and_are_exported() {
    let folder = Folder::new(SHOP);
    assert_eq!(
        folder.run(&["run", "."]).lines(),
        ["shop.by_store: no rows have arrived yet", "shop.overall: no rows have arrived yet"]
    );
    let said = folder.feed("store,amount\nb,2\n=1+1,3\nb,5\n").lines();
    assert_eq!(said[1..], ["shop.by_store: 2 rows; 1 of 1 check passed", "shop.overall: 1 row"]);
    assert_eq!(folder.model("shop.overall"), ["10"]);
    for format in ["parquet", "json", "jsonl"] {
        assert_eq!(folder.exported(&format!("out/by_store.{format}")), ["=1+1,3", "b,7"]);
    }
    assert_eq!(folder.exported("out/by_store.csv"), ["'=1+1,3", "b,7"]);

    // With the stream's files away, anything that read them would fail.
    let (stream, away) = (folder.table("shop.sales"), folder.path("away"));
    let partition =
        fs::read_dir(&stream).unwrap().map(|it| it.unwrap().path()).find(|it| it.to_str().unwrap().contains('='));
    fs::rename(partition.as_ref().unwrap(), &away).unwrap();
    fs::remove_file(folder.path("tidemark-data/out/by_store.json")).unwrap();
    assert_eq!(
        folder.run(&["run", "."]).lines(),
        ["shop.by_store: up to date; 1 of 1 check passed", "shop.overall: up to date"]
    );
    assert_eq!(folder.exported("out/by_store.json"), ["=1+1,3", "b,7"]);
    fs::rename(away, partition.unwrap()).unwrap();

    folder.write(
        "overall.sql",
        "-- Now with the stores.\nSELECT count(*) AS stores, avg(total) AS total FROM shop.by_store;\n",
    );
    folder.write("pipeline.yaml", SHOP.replace("sql: SELECT sum(total) AS total FROM by_store", "file: overall.sql"));
    folder.run(&["run", "."]).lines();
    let plain = format!("FROM '{}/*.parquet'", folder.table("shop.overall").display());
    assert_eq!([folder.model("shop.overall"), python(&[&plain]).lines()], [["2,5.0"]; 2]);
    let expected = [
        r#"model,by_store,succeeded,1,{"sales":1}"#,
        r#"model,overall,succeeded,1,{"by_store":1}"#,
        r#"model,overall,succeeded,2,{"by_store":1}"#,
    ];
    assert_eq!(folder.read("tidemark.runs", RUNS), expected);
}

#[test]
fn a_blocked_model_keeps_its_last_good_version_and_its_dependants_wait() {
    let folder = Folder::new(SHOP);
    folder.feed("store,amount\na,2\n").lines();
    for ran in [folder.feed("store,amount\na,-9\nb,1\n"), folder.run(&["run", "."])] {
        ran.fails_with("shop.by_store: not published");
        ran.fails_with("blocking: range(total): 1 of 2 rows have a `total` below 0, such as `-7`");
        ran.fails_with("shop.overall: waits for by_store");
    }
    assert_eq!([folder.model("shop.by_store"), folder.exported("out/by_store.csv")], [["a,2"]; 2]);
    assert_eq!(fs::read_dir(folder.table("shop.by_store").join("_staging")).unwrap().count(), 0);

    let lineage: Value =
        serde_json::from_str(&folder.run(&["lineage", "shop.overall", "--json"]).lines().concat()).unwrap();
    let sales = &lineage["inputs"][0]["inputs"][0];
    assert_eq!((&sales["table"], &sales["version"]), (&"shop.sales".into(), &1.into()));
    assert_eq!((sales["loads"].as_array().unwrap().len(), &sales["loads"][0]["rows"]), (1, &1.into()));

    folder.feed("store,amount\na,10\n").lines();
    assert_eq!(folder.model("shop.overall"), ["4"]);
    let checks = "SELECT version, passed, observed FROM t ORDER BY checked_at";
    assert_eq!(folder.read("tidemark.checks", checks), ["1,true,0.0", ",false,1.0", "2,true,0.0"]);
    let failed = "SELECT error FROM t WHERE status = 'failed'";
    contains(&folder.read("tidemark.runs", failed).concat(), "not published, because the check range(total) failed")
        .unwrap();
}

#[test]
fn a_rebuild_that_is_blocked_leaves_the_published_rows_as_old_as_they_are() {
    let folder = Folder::new(SHOP);
    folder.feed("store,amount\na,2\n").lines();
    let computed_at = || {
        let lineage = folder.run(&["lineage", "shop.by_store", "--json"]).lines().concat();
        serde_json::from_str::<Value>(&lineage).unwrap()["computed_at"].as_str().unwrap().to_owned()
    };
    let first = computed_at();
    folder.feed("store,amount\na,-9\n").fails_with("not published");
    folder.run(&["rebuild", "shop.by_store"]).fails_with("not published");
    assert_eq!(computed_at(), first);
}

#[test]
fn a_model_is_restored_until_its_inputs_change_and_rebuilt_on_demand() {
    let folder = Folder::new(SHOP);
    ["store,amount\na,2\n", "store,amount\nb,5\n"].iter().for_each(|rows| drop(folder.feed(rows).lines()));
    folder.run(&["restore", "shop.overall", "1"]).fails_with("give it `history: 7d`");
    folder.run(&["restore", "shop.sales", "1"]).fails_with("only a model can be set back");
    folder.run(&["restore", "shop.by_store", "1"]).lines();
    folder.run(&["run", "."]).lines();
    assert_eq!([folder.model("shop.by_store"), folder.exported("out/by_store.parquet")], [["a,2"]; 2]);
    assert_eq!(folder.model("shop.overall"), ["2"]);

    folder.run(&["rebuild", "shop.by_store"]).lines();
    assert_eq!(folder.model("shop.overall"), ["7"]);
    contains(&folder.read("tidemark.runs", RUNS).concat(), r#"restore,by_store,succeeded,3,{"sales":1}"#).unwrap();
}

#[test]
fn a_run_that_is_killed_at_any_step_of_a_model_is_finished_by_the_next() {
    let folder = Folder::new(SHOP);
    let places = [
        "lake.before-commit/by_store",
        "lake.after-commit/by_store",
        "export.before-finish",
        "lake.after-commit/overall",
    ];
    for (total, place) in (1..).zip(places) {
        folder.write("rows.csv", format!("store,amount\ns{total},1\n"));
        let mut doomed = folder.command(&["run", ".", "--input", "rows.csv"]);
        assert_eq!(Ran::of(doomed.env("TIDEMARK_FAILPOINT", format!("KILL:1:{place}"))).code, None, "{place}");
        folder.run(&["run", "."]).lines();
        assert_eq!(folder.model("shop.overall"), [total.to_string()], "{place}");
        assert_eq!(folder.exported("out/by_store.parquet").len(), total, "{place}");
    }
    let runs = "SELECT table_name, count(*), max(version) FROM t WHERE name = 'model' GROUP BY 1 ORDER BY 1";
    assert_eq!(folder.read("tidemark.runs", runs), ["by_store,4,4", "overall,4,4"]);
    let plain = format!("SELECT count(*) FROM '{}/*.parquet'", folder.table("shop.overall").display());
    assert_eq!(python(&[&plain]).lines(), ["1"]);
}

#[test]
fn a_run_that_died_unrecorded_is_recorded_when_newer_rows_follow_at_once() {
    let folder = Folder::new(SHOP);
    folder.write("first.csv", "store,amount\na,1\n");
    let mut doomed = folder.command(&["run", ".", "--input", "first.csv"]);
    assert_eq!(Ran::of(doomed.env("TIDEMARK_FAILPOINT", "KILL:1:lake.after-commit/by_store")).code, None);
    folder.feed("store,amount\nb,2\n").lines();
    let versions = "SELECT version FROM t WHERE table_name = 'by_store' ORDER BY 1";
    assert_eq!(folder.read("tidemark.runs", versions), ["1", "2"]);
}

#[test]
fn a_model_that_is_pointed_at_an_empty_table_loses_its_old_rows() {
    let pipeline = "{name: p, streams: {s: {fields: {n: int}}}, models: {m: SELECT count(*) AS n FROM s}}";
    let folder = Folder::new(pipeline);
    folder.feed("n\n7\n").lines();
    folder.write("pipeline.yaml", pipeline.replace("FROM s", "FROM s_rejects"));
    folder.run(&["run", "."]).lines();
    assert_eq!(folder.model("p.m"), ["0"]);
}

#[test]
fn a_value_that_cannot_be_stored_fails_its_model_and_no_other() {
    let folder = Folder::new(
        "{name: p, streams: {s: {fields: {a: float, b: float}}}, models: {ratio: SELECT a / b AS r FROM s, n: SELECT count(*) AS n FROM s}}",
    );
    folder.feed("a,b\n1,0\n").fails_with("p.ratio: failed: a value of `r` is not a finite number");
    assert_eq!(folder.model("p.n"), ["1"]);
}

#[test]
fn an_integer_that_overflows_fails_its_model_and_a_query() {
    let folder = Folder::new("{name: p, streams: {s: {fields: {n: int}}}, models: {m: SELECT sum(n) AS n FROM s}}");
    folder.feed(&format!("n\n{}\n", i64::MAX)).lines();
    folder.feed("n\n1\n").fails_with("p.m: failed: a `sum` does not fit in 64 bits");
    assert_eq!(folder.model("p.m"), [i64::MAX.to_string()]);
    folder.run(&["query", "SELECT n FROM p.s WHERE n * 2 > 0"]).fails_with("`*` does not fit in 64 bits");
}

#[test]
fn joins_sorts_and_groups_that_do_not_fit_in_memory_spill() {
    let folder = Folder::new(
        "name: p
streams: {s: {fields: {n: int}}}
models:
  wide: SELECT value AS id, repeat(md5(CAST(value AS TEXT)), 8) AS text FROM generate_series(1, 200000), s
  joined: SELECT a.id, a.text, b.text AS next FROM wide a JOIN wide b ON a.id + 1 = b.id ORDER BY a.text",
    );
    folder.write("rows.csv", "n\n1\n");
    let ran =
        folder.run(&["run", ".", "--input", "rows.csv", "--model-memory", "48MiB", "--log", "tidemark_models=debug"]);
    contains(&ran.err, "out of memory").unwrap();
    ran.lines();
    let right = "SELECT count(*) FROM t WHERE next = repeat(md5((id + 1)::TEXT), 8)";
    assert_eq!(lake_by_log(&folder.table("p.joined"), right), ["199999"]);
}

#[test]
fn a_deep_plan_has_the_stack_that_it_needs() {
    let folder = Folder::new(&shop_with_deep_model());
    folder.feed("store,amount\na,2\nb,5\n").lines();
    assert_eq!(folder.model("shop.deep"), ["5"]);
    assert_eq!(folder.run(&["query", "--format", "csv", &deep_query()]).lines(), ["amount", "5"]);
}
