//! A lake that another engine also writes to.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use super::{SALES, SHOP};
use crate::harness::{Deployment, Ran, eventually, lake_by_folder, lake_by_log, python, repository, same};
use crate::run::Folder;

const TOTALS: &str = "SELECT item, total FROM shop.daily ORDER BY item";

fn delta_rs(table: &Path, arguments: &[&str]) {
    let mut script = Command::new("python3");
    Ran::of(script.arg(repository().join("tests/readers/rewrite.py")).arg(table).args(arguments)).lines();
}

/// Sorted by `n`, they are in the reverse of their order. There are more than one batch holds.
fn falling_rows() -> String {
    (0..20_000).rev().map(|n| format!("2025-01-01,{},{n}\n", ["tea", "rum"][n % 2])).collect()
}

#[test]
fn a_new_window_counts_every_row_after_optimize_and_delete() {
    let deployment = Deployment::new(SHOP.split("windows:").next().unwrap());
    let mut up = deployment.start("up", &[]);
    up.post(SALES, falling_rows()).receipt();
    deployment.await_lake("SELECT count(*) FROM shop.sales", &["20000"]);
    deployment.await_postgres("SELECT count(*) FROM shop.sales", &["20000"]);
    let sales = deployment.table("shop.sales");
    delta_rs(&sales, &["z-order", "n"]);
    delta_rs(&sales, &["delete", "n < 2"]);
    // The files that the other engine has replaced leave the folder too.
    eventually(|| same(&lake_by_folder(&sales, "SELECT count(*) FROM t"), &["19998"]));

    up.stop();
    deployment.expire("shop.sales");
    deployment.write_pipeline(SHOP);
    up.respawn();
    deployment.await_postgres(TOTALS, &["rum,99999999", "tea,99990000"]);
    deployment.await_lake(TOTALS, &["rum,99999999", "tea,99990000"]);

    // A window's own partition is rewritten whole, whoever wrote its file.
    delta_rs(&deployment.table("shop.daily"), &["z-order", "total"]);
    up.post(SALES, "2025-01-01,rum,1").receipt();
    deployment.await_lake(TOTALS, &["rum,100000000", "tea,99990000"]);
}

#[test]
fn under_run_a_rewritten_table_gives_the_same_windows_and_a_model_stays_published() {
    let diverting = SHOP.replace("idle: 1s", "late: divert");
    let folder = Folder::new(&format!("{diverting}models:\n  sold: SELECT sum(n) AS total FROM sales\n"));
    // Only in their own order is the last row late.
    folder.write("rows", "2025-01-01,tea,3\n2025-01-05,rum,2\n2025-01-01,tea,1\n");
    folder.load(&["rows"]);
    let table = |name| folder.path("tidemark-data/lake/shop").join(name);
    delta_rs(&table("sales"), &["z-order", "n"]);
    delta_rs(&table("sold"), &["describe", "Sales so far"]);

    folder.run(&["rebuild", "shop.daily"]).lines();
    assert_eq!(folder.run(&["query", TOTALS, "--format", "csv"]).lines()[1..], ["rum,2", "tea,3"]);
    folder.run(&["run", "."]).lines();
    let runs = "SELECT count(*) FROM tidemark.runs WHERE table_name = 'sold'";
    assert_eq!(folder.run(&["query", runs, "--format", "csv"]).lines()[1..], ["1"], "it was computed again");
}

#[test]
fn totals_in_many_files_change_one_file_at_a_time_and_stay_single_after_optimize() {
    let folder = Folder::new(
        "{name: bank, streams: {payments: {fields: {account: text, amount: int}}},
          windows: {totals: {from: payments, running: true, by: account, select: {total: sum(amount)}}}}",
    );
    let table = folder.table("bank.totals");
    let files = || {
        let paths = std::fs::read_dir(&table).into_iter().flatten().map(|entry| entry.unwrap().path());
        BTreeSet::from_iter(paths.filter(|path| path.extension().is_some_and(|extension| extension == "parquet")))
    };
    // Returns how many files the load has written, and the table's totals as delta-rs and a plain reader see them.
    let load = |rows: &str| {
        let before = files();
        folder.write("rows", rows);
        folder.load(&["rows"]);
        let sql = "SELECT count(*), count(DISTINCT account), sum(total) FROM";
        let totals = lake_by_log(&table, &format!("{sql} t"));
        assert_eq!(python(&[&format!("{sql} '{}/*.parquet'", table.display())]).lines(), totals);
        (files().difference(&before).count(), totals.concat())
    };
    let accounts = String::from_iter((0..140_000).map(|number| format!("a{number},1\n")));
    assert_eq!(load(&accounts), (3, "140000,140000,140000".to_owned()));
    assert_eq!(load("a70000,10\n"), (1, "140000,140000,140010".to_owned()));

    delta_rs(&table, &["z-order", "total"]);
    assert_eq!(load("a1,100\n"), (3, "140000,140000,140110".to_owned()));
    assert_eq!(load("new,1000\n"), (1, "140001,140001,141110".to_owned()));
}

#[test]
fn a_table_that_was_upgraded_is_neither_written_nor_swept() {
    let deployment = Deployment::new(SHOP);
    let up = deployment.start("up", &[]);
    up.post(SALES, "2025-01-01,tea,1").receipt();
    deployment.await_lake("SELECT count(*) FROM shop.sales", &["1"]);
    delta_rs(&deployment.table("shop.sales"), &["enable-deletion-vectors"]);
    up.await_report("reader version 3 and writer version 7, with deletionVectors");

    let files = deployment.files("shop.sales");
    up.post(SALES, "2025-01-01,tea,1").receipt();
    deployment.await_postgres(TOTALS, &["tea,2"]);
    deployment.run(&["rebuild", "shop.sales"]).fails_with("another engine has upgraded");
    assert_eq!(deployment.files("shop.sales"), files);
}
