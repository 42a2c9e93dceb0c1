//! `lake: false`.

use std::fs;

use crate::harness::{Deployment, Ran, contains};
use crate::run::Folder;

const SHOP: &str = "
name: shop
streams:
  sales:
    key: store
    time: at
    lake: false
    postgres: true
    topic: {partitions: 2}
    fields: {store: text, at: timestamp, amount: {type: int, min: 0}}
windows:
  hourly: {from: sales, tumble: 1h, idle: 1s, by: store, select: {total: sum(amount)}, postgres: true}
";
const TOTAL: &str =
    "  total: {from: sales, running: true, select: {total: sum(amount)}, lake: false, postgres: true}\n";
const ROWS: &str = "a,2024-01-01 10:00,5\nb,2024-01-01 10:50,7\nc,2024-01-01 10:50,-1";
const TOTALS: &str = "SELECT count(*), sum(total) FROM t";
const RUN_IN_STEPS: [&str; 6] = ["run", ".", "--window-memory", "1MiB", "--input", "rows.csv"];

/// Two chunks, each with a reject and with enough keys to be a step of its own.
fn two_steps() -> String {
    let row = |row| format!("s{},2024-01-01 10:00,{}\n", row % 1100, if row % 32_768 == 0 { -1 } else { 1 });
    (0..33_000).map(row).collect()
}

#[test]
fn the_services_write_no_table_and_rebuild_from_the_topic_while_it_is_whole() {
    let deployment = Deployment::new(&format!("{SHOP}{TOTAL}"));
    let up = deployment.start("up", &[]);
    up.post("/v1/ingest/shop/sales", ROWS).receipt();
    deployment.await_lake("SELECT sum(total) FROM shop.hourly", &["12"]);
    contains(&deployment.run(&["rejects", "list", "shop.sales"]).lines().join("\n"), "at least 0").unwrap();
    contains(&deployment.await_balance(), "the stream has `lake: false`").unwrap();
    for (table, sum) in [("shop.total", "total"), ("shop.sales", "amount")] {
        deployment.await_postgres(&format!("SELECT sum({sum}) FROM {table}"), &["12"]);
        deployment.postgres(&format!("UPDATE {table} SET {sum} = 0 RETURNING 1")).unwrap();
        deployment.run(&["rebuild", table]).lines();
        deployment.await_postgres(&format!("SELECT sum({sum}) FROM {table}"), &["12"]);
        assert!(!deployment.table(table).exists(), "{table}");
    }

    deployment.expire("shop.sales");
    for table in ["shop.total", "shop.sales"] {
        deployment.run(&["rebuild", table]).fails_with("shop.sales has `lake: false`");
    }
    deployment.run(&["rebuild", "shop.sales", "--partial"]).lines();
    up.post("/v1/ingest/shop/sales", "a,2024-01-01 11:00,1").receipt();
    deployment.await_postgres("SELECT sum(amount) FROM shop.sales", &["13"]);
}

#[test]
fn run_amends_from_its_state_and_says_so_when_it_cannot_count_again() {
    let folder = Folder::new(&format!("{SHOP}{TOTAL}"));
    folder.write("first.csv", ROWS);
    folder.write("late.csv", "a,2024-01-01 10:30,100");
    let said = folder.run(&["run", ".", "--input", "first.csv"]).lines();
    contains(&said.join("\n"), "shop.total: not computed").unwrap();
    let receipts = folder.load(&["late.csv", "first.csv"]);
    assert_eq!([&receipts[0]["duplicate"], &receipts[1]["duplicate"]], [false, true]);
    assert_eq!(folder.read("shop.hourly", TOTALS), ["2,112"]);
    assert_eq!(folder.read("shop.sales_rejects", "SELECT _line FROM t"), ["3"]);
    assert!(!folder.table("shop.sales").exists());
    folder.run(&["audit", "."]).lines();
    contains(&folder.run(&["rejects", "export", "shop.sales"]).lines().join("\n"), "at least 0").unwrap();
    folder.run(&["rejects", "replay", "shop.sales"]).fails_with("has `lake: false`");

    fs::remove_dir_all(folder.path("tidemark-data/state")).unwrap();
    folder.run(&["run", ".", "--input", "late.csv"]).fails_with("`tidemark rebuild shop.hourly --partial`");
    folder.run(&["rebuild", "shop.hourly"]).fails_with("Nothing was changed");
    folder.run(&["rebuild", "shop.hourly", "--partial"]).lines();
    folder.load(&["first.csv", "--force"]);
    assert_eq!(folder.read("shop.hourly", TOTALS), ["2,12"]);

    folder.write("pipeline.yaml", SHOP.replace("lake: false", "lake: true"));
    folder.run(&["run", ".", "--input", "late.csv"]).fails_with("has been loaded with `lake: false`");
}

#[test]
fn a_run_killed_anywhere_in_a_step_is_finished_by_the_next() {
    let moments = [
        "1:run.before-journal",
        "1:run.after-journal",
        "2:run.after-journal",
        "1:lake.after-commit/sales_rejects",
        "2:lake.before-commit/hourly",
        "2:lake.after-commit/hourly",
        "2:lake.after-commit/loads",
    ];
    for moment in moments {
        let folder = Folder::new(SHOP);
        folder.write("rows.csv", two_steps());
        let killed = Ran::of(folder.command(&RUN_IN_STEPS).env("TIDEMARK_FAILPOINT", format!("KILL:{moment}")));
        assert_eq!(killed.code, None, "{moment}");
        folder.run(&RUN_IN_STEPS).lines();
        let found = "SELECT count(*), sum(total), (SELECT count(*) FROM shop.sales_rejects) AS rejects, \
                     (SELECT sum(received) FROM tidemark.loads) FROM shop.hourly";
        assert_eq!(folder.run(&["query", found, "--format", "csv"]).lines()[1..], ["1100,32998,2,33000"], "{moment}");
    }
}

#[test]
fn under_run_a_file_replaces_the_last_even_one_that_was_cut_short() {
    let folder = Folder::new(&SHOP.replace("postgres: true\n    topic", "load: replace\n    topic"));
    folder.write("first.csv", ROWS);
    folder.write("second.csv", "a,2024-01-01 10:30,100");
    folder.load(&["first.csv", "second.csv"]);
    assert_eq!(folder.read("shop.hourly", TOTALS), ["1,100"]);

    folder.write("rows.csv", two_steps());
    let killed = Ran::of(folder.command(&RUN_IN_STEPS).env("TIDEMARK_FAILPOINT", "KILL:1:run.after-journal"));
    assert_eq!(killed.code, None);
    assert_eq!(folder.load(&["second.csv"])[0]["duplicate"], false);
    assert_eq!(folder.read("shop.hourly", TOTALS), ["1,100"]);
}
