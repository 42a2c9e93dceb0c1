use std::fs;

use serde_json::{Value, json};
use tidemark_types::{Span, Timestamp};

use crate::harness::{Deployment, contains, eventually, lake_by_folder, lake_by_log};

const SHOP: &str = "
name: shop
streams:
  sales: {key: store, time: at, postgres: true, topic: {partitions: 2}, fields: {store: text, at: timestamp, amount: decimal(8,2)}}
windows:
  daily: {from: sales, tumble: 1d, idle: 1s, by: store, topic: {partitions: 1}, select: {total: sum(amount)}, postgres: true, sync_deletes: true}
";
const SALES: &str = "/v1/ingest/shop/sales";
const DAYS: &str = "SELECT window_date, total FROM shop.daily ORDER BY 1";

#[test]
fn dropped_rows_of_a_stream_come_back_by_no_sink_new_window_or_rebuild() {
    let deployment = Deployment::new(SHOP);
    let [ingest, mut processor, mut registrar] =
        ["ingest", "processor", "registrar"].map(|role| deployment.start(role, &[]));
    ingest.post(SALES, "a,2024-01-01,9.50\nb,2024-01-02,10.00\n,2024-01-03,").receipt();
    let stats = "SELECT row_count, columns->'amount', (SELECT sum(accepted) FROM tidemark.partition_loads l
                 WHERE (l.table_name, l.partition) = (p.table_name, p.partition)) FROM tidemark.partitions p WHERE table_name = 'sales'";
    deployment.await_postgres(stats, &[r#"3,{"max": "10.00", "min": "9.50", "nulls": 1},3"#]);
    let listed: Value =
        serde_json::from_str(&deployment.run(&["partitions", "list", "shop.sales", "--json"]).lines().concat())
            .unwrap();
    let today = listed[0]["partition"].as_str().unwrap();
    deployment.await_lake("SELECT count(*) FROM shop.daily", &["3"]);

    deployment.run(&["partitions", "drop", "shop.sales", "1999-01-01"]).fails_with("has no partition `1999-01-01`");
    contains(
        &deployment.run(&["partitions", "drop", "shop.sales", today, "--dry-run"]).lines()[0],
        "would drop 3 rows",
    )
    .unwrap();
    deployment.await_lake("SELECT count(*) FROM shop.sales", &["3"]);
    // The command dies after its commit, the sink has read nothing yet, and a new row goes to the same partition.
    registrar.kill();
    let mut command = deployment.command(&["partitions", "drop", "shop.sales", today]);
    assert_eq!(command.env("TIDEMARK_FAILPOINT", "KILL:1:drop.after-lake").status().unwrap().code(), None);
    registrar.respawn();
    deployment.await_postgres(
        "SELECT status, deleted_at IS NOT NULL FROM tidemark.partitions WHERE table_name = 'sales'",
        &["deleted,t"],
    );
    ingest.post(SALES, "a,2024-02-01,1").receipt();
    let _sink = deployment.start("sink", &[]);
    deployment.await_postgres(DAYS, &["2024-01-01,9.50", "2024-01-02,10.00", "2024-01-03,", "2024-02-01,1.00"]);
    contains(&deployment.await_balance(), "those that may have counted dropped rows are not checked").unwrap();
    assert_eq!(deployment.postgres("SELECT amount FROM shop.sales").unwrap(), ["1.00"]);

    // With its files lost, the table is refilled from a topic that still has the dropped rows.
    deployment.files("shop.sales").iter().for_each(|file| fs::remove_file(file).unwrap());
    deployment.run(&["rebuild", "shop.sales"]).lines();
    deployment.await_lake("SELECT amount FROM shop.sales", &["1.00"]);
    deployment.run(&["rebuild", "shop.daily"]).lines();
    deployment.await_postgres(DAYS, &["2024-02-01,1.00"]);
    deployment.write_pipeline(&format!("{SHOP}  all: {{from: sales, running: true, select: {{n: count(*)}}}}"));
    processor.stop();
    processor.respawn();
    deployment.await_lake("SELECT n FROM shop.\"all\"", &["1"]);
    deployment.await_postgres("SELECT amount FROM shop.sales", &["1.00"]);
    deployment.await_postgres("SELECT name, row_count FROM tidemark.runs WHERE name = 'drop'", &["drop,3"]);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn windows_are_marked_complete_stay_dropped_and_survive_a_mass_vanishing() {
    let deployment = Deployment::new(SHOP);
    let up = deployment.start("up", &[]);
    up.post(SALES, (1..=6).map(|day| format!("a,2024-01-0{day},{day}\n")).collect::<String>()).receipt();
    let (folder, away) = (
        |day| deployment.table("shop.daily").join(format!("window_date=2024-01-0{day}")),
        |day| deployment.folder().join(format!("{day}")),
    );
    deployment.await_postgres(
        "SELECT table_name, count(completed_at) FROM tidemark.partitions GROUP BY 1 ORDER BY 1",
        &["daily,6", "sales,0"],
    );
    assert!((1..=6).all(|day| folder(day).join("_SUCCESS").exists()));

    (1..=4).for_each(|day| fs::rename(folder(day), away(day)).unwrap());
    eventually(|| contains(&up.get("/readyz").text, "4 of its 6 partitions have vanished together"));
    assert_eq!(up.metric(r#"tidemark_upkeep_up{pipeline="shop",table="daily"}"#), Some(0.0));
    deployment.await_postgres("SELECT name FROM tidemark.runs WHERE status = 'failed'", &["sync_deletes"]);
    assert_eq!(deployment.postgres(DAYS).unwrap().len(), 6);
    (2..=4).for_each(|day| fs::rename(away(day), folder(day)).unwrap());
    eventually(|| contains(&up.get("/readyz").text, "1 of its 6 partitions have vanished together"));
    deployment.run(&["partitions", "drop", "shop.daily", "2024-01-01", "window_date=2024-01-02"]).lines();
    assert!(!folder(2).exists());
    fs::remove_dir_all(folder(3)).unwrap();
    let left = ["2024-01-04,4.00", "2024-01-05,5.00", "2024-01-06,7.00"];
    up.post(SALES, "a,2024-01-02,1\na,2024-01-06,1").receipt();
    deployment.await_postgres(DAYS, &left);

    deployment.run(&["rebuild", "shop.daily"]).lines();
    deployment.await_balance();
    assert_eq!(deployment.postgres(DAYS).unwrap(), left);
    for read in [lake_by_log, lake_by_folder] {
        assert_eq!(read(&deployment.table("shop.daily"), &DAYS.replace("shop.daily", "t")), left);
    }
    deployment.run(&["partitions", "reopen", "shop.daily", "2024-01-02"]).lines();
    deployment.run(&["rebuild", "shop.daily"]).lines();
    deployment.await_postgres(DAYS, &[&["2024-01-02,3.00"], &left[..]].concat());
}

#[test]
fn a_key_falls_back_to_its_newest_remaining_version_and_old_partitions_expire() {
    let deployment = Deployment::new(
        "{name: p, streams: {s: {primary_key: id, retain: 30d, postgres: true, topic: {partitions: 1, encoding: json}, fields: {id: int, v: text}}}}",
    );
    let _up = deployment.start("up", &[]);
    // Only a message of our own making can have arrived on another day.
    let arrival = |days| Timestamp::now() - Span::days(days);
    for (id, v, days) in [
        (0, "expired", 40),
        (1, "old", 3),
        (1, "kept", 2),
        (1, "dropped", 1),
        (2, "dropped", 1),
        (3, "dropped", 1),
        (3, "new", 0),
    ] {
        let row = json!({"id": id, "v": v, "_load_id": v, "_line": id, "_source": "http", "_ingested_at": arrival(days).to_string()});
        deployment.produce("p.s", 0, &id.to_string(), row.to_string().as_bytes());
    }
    let rows = "SELECT id, v FROM p.s ORDER BY 1";
    deployment.await_postgres(rows, &["1,dropped", "2,dropped", "3,new"]);
    deployment.run(&["partitions", "drop", "p.s", &arrival(1).to_string()[..10]]).lines();
    assert_eq!(deployment.postgres(rows).unwrap(), ["1,kept", "3,new"]);
    deployment.await_lake(rows, &["1,kept", "3,new"]);
    deployment.await_postgres("SELECT name, row_count FROM tidemark.runs ORDER BY 1", &["drop,3", "retain,1"]);
}
