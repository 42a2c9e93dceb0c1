//! Pipelines that change while they have data.

use crate::audit::assert_revisions_grow;
use crate::harness::{Deployment, Process, contains, eventually, lake_by_folder, lake_by_log};
use crate::run::Folder;

const SHOP: &str = "
name: shop
streams:
  sales:
    key: store
    time: at
    postgres: true
    topic: {partitions: 2}
    fields: {store: text, at: timestamp, amount: int}
windows:
  hourly: {from: sales, tumble: 1h, idle: 1s, by: store, select: {half: sum(amount / 2)}, postgres: true}
";
const VISITS: &str = "  visits: {from: sales, session: 30m, idle: 1s, select: {sales: count(*)}, postgres: true}\n";
const SALES: &str = "/v1/ingest/shop/sales";
const FIRST: &str = "store,at,amount\na,2024-01-01 10:00,5\nb,2024-01-01 10:50,7";
const SECOND: &str = "store,at,amount,note\na,2024-01-01 10:25,0.5,new";

fn widened() -> String {
    SHOP.replace("amount: int", "note: text, amount: float")
}

fn regrouped(pipeline: &str) -> String {
    pipeline
        .replace("tumble: 1h", "running: true")
        .replace("idle: 1s, by: store, select: {half", "select: {sales: count(*), half")
}

#[track_caller]
fn await_waiting(process: &Process, reason: &str) {
    eventually(|| contains(&process.get("/readyz").text, reason));
}

fn roll(pipeline: impl Fn(&str) -> String) {
    let deployment = Deployment::new(&pipeline(SHOP));
    let spawn = |role| Process::spawn(deployment.command(&[role, "pipeline.yaml"]));
    let [old_ingest, mut processor, mut sink] = ["ingest", "processor", "sink"].map(spawn).map(Process::ready);
    old_ingest.post(SALES, FIRST).receipt();
    deployment.await_lake("SELECT sum(half) FROM shop.hourly", &["5"]);

    deployment.write_pipeline(&pipeline(&widened()));
    deployment.start("ingest", &[]).post(SALES, SECOND).receipt();
    old_ingest.post(SALES, "b,2024-01-01 11:00,1").receipt();
    for service in [&mut sink, &mut processor] {
        await_waiting(service, "waits to be restarted with the new one");
        service.stop();
        service.respawn();
    }
    let _registrar = spawn("registrar");
    let sales = |from: &str| format!("SELECT store, (amount * 10)::INT, note FROM {from} ORDER BY \"at\"");
    let expected = ["a,50,", "a,5,new", "b,70,", "b,10,"];
    deployment.await_postgres(&sales("shop.sales"), &expected);
    deployment.await_postgres("SELECT half FROM shop.hourly WHERE final ORDER BY 1", &["0.5", "2.75", "3.5"]);
    deployment.await_balance();
    for read in [lake_by_log, lake_by_folder] {
        assert_eq!(read(&deployment.table("shop.sales"), &sales("t")), expected);
    }
    deployment.await_lake("SELECT count(*) FROM shop.sales_rejects", &["0"]);

    deployment.write_pipeline(&pipeline(SHOP));
    deployment.run(&["sink", ".", "--listen", "127.0.0.1:0"]).fails_with("the column `note` is gone");
}

#[test]
fn a_new_field_and_a_wider_type_carry_through_a_rolling_restart() {
    roll(str::to_owned);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn they_do_so_in_json_too_which_does_not_name_its_schema() {
    roll(|pipeline| pipeline.replace("partitions: 2", "partitions: 2, encoding: json"));
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn they_do_so_where_many_rows_share_a_message() {
    roll(|pipeline| pipeline.replace("partitions: 2", "partitions: 2, encoding: arrow"));
}

#[test]
fn an_added_window_fills_from_the_lake_and_a_changed_one_is_refused_until_it_is_rebuilt() {
    let deployment = Deployment::new(SHOP);
    let mut up = deployment.start("up", &[]);
    up.post(SALES, FIRST).receipt();
    deployment.await_balance();
    deployment.expire("shop.sales");
    up.post(SALES, "a,2024-01-01 12:00,2").receipt();
    up.stop();

    let added = format!("{SHOP}{VISITS}");
    deployment.write_pipeline(&added);
    up.respawn().await_ready();
    deployment.await_lake("SELECT sales FROM shop.visits", &["1", "1", "1"]);
    up.post(SALES, "b,2024-01-01 10:25,2").receipt();
    deployment.await_postgres("SELECT sales FROM shop.visits ORDER BY window_start", &["3", "1"]);
    let deleted = deployment.topic("shop.visits", "SELECT key FROM topic WHERE value IS NULL AND key LIKE '%10:50%'");
    assert_eq!(deleted, [r#"{"window_start":"2024-01-01T10:50:00Z"}"#]);

    deployment.write_pipeline(&regrouped(&added));
    deployment
        .run(&["processor", ".", "--listen", "127.0.0.1:0"])
        .fails_with("shop.hourly has changed: `tumble 1h` became `running`");
    deployment.run(&["rebuild", "shop.hourly"]).lines();
    await_waiting(&up, "waits to be restarted with the new one");
    up.stop();
    up.respawn().await_ready();
    up.post(SALES, "c,2024-01-02 00:00,20").receipt();
    deployment.await_postgres("SELECT sales, half FROM shop.hourly", &["5,17"]);
    deployment.await_balance();
    let live = "SELECT key FROM topic GROUP BY key HAVING arg_max_null(value, \"offset\") IS NOT NULL";
    assert_eq!(deployment.topic("shop.hourly", live), ["{}"]);
    assert_eq!(lake_by_log(&deployment.table("shop.hourly"), "SELECT sales, half FROM t"), ["5,17"]);
    assert_revisions_grow(&deployment, "shop.visits");
}

#[test]
fn a_row_that_overflowed_leaves_the_late_table_once_its_column_is_wide_enough() {
    let squares = SHOP.replace("amount / 2", "amount * amount");
    let folder = Folder::new(&squares);
    folder.write("large.csv", "a,2024-01-01 10:00,10000000000");
    for (pipeline, late) in [(squares.clone(), "1"), (squares.replace("amount: int", "amount: float"), "0")] {
        folder.write("pipeline.yaml", pipeline);
        folder.load(&["large.csv"]);
        assert_eq!(lake_by_log(&folder.path("tidemark-data/lake/shop/hourly_late"), "SELECT count(*) FROM t"), [late]);
    }
    assert_eq!(folder.read("shop.hourly", "SELECT half FROM t"), ["1e+20"]);
}

#[test]
fn run_follows_the_same_changes() {
    let folder = Folder::new(SHOP);
    folder.write("first.csv", FIRST);
    folder.write("second.csv", SECOND);
    folder.load(&["first.csv"]);
    let added = format!("{}{VISITS}", widened());
    folder.write("pipeline.yaml", &added);
    folder.load(&["first.csv"]);
    assert_eq!(folder.read("shop.visits", "SELECT sales FROM t"), ["1", "1"]);
    folder.load(&["second.csv"]);
    assert_eq!(folder.read("shop.visits", "SELECT sales FROM t"), ["3"]);
    assert_eq!(folder.read("shop.hourly", "SELECT half FROM t ORDER BY 1"), ["2.75", "3.5"]);

    folder.write("pipeline.yaml", regrouped(&added).replace("note: text", "note: text, more: int"));
    folder.run(&["run", ".", "--input", "first.csv"]).fails_with("`tidemark rebuild shop.hourly");
    folder.run(&["query", "SELECT more FROM shop.sales"]).fails_with("more");
    folder.run(&["audit", "."]).fails_with("pipeline file = table");
    folder.run(&["rebuild", "shop.hourly"]).lines();
    folder.load(&["first.csv"]);
    let query = "SELECT sales, half, country_name('it'), sentiment('fine') > 0, (SELECT count(more) FROM shop.sales) FROM shop.hourly";
    assert_eq!(folder.run(&["query", query, "--format", "csv"]).lines()[1..], ["3,6.25,Italy,true,0"]);
    folder.run(&["audit", "."]).lines();
}
