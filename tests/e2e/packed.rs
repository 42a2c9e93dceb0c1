//! `encoding: arrow`, under which the rows of a message share its offset.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Deployment, Ran, repository};

const PIPELINE: &str = "
name: shop
streams:
  sales:
    key: store
    time: at
    postgres: true
    topic: {partitions: 1, encoding: arrow}
    fields: {store: text, at: timestamp, price: decimal(6,2)}
windows:
  hourly: {from: sales, tumble: 1h, late: divert, idle: 1s, by: store, select: {total: sum(price)}}
";
const DAILY: &str = "  daily: {from: sales, tumble: 1h, late: divert, idle: 1s, select: {total: sum(price)}}\n";
/// The third row is late, and the others are not.
const ROWS: &str = "a,2024-01-01 10:00,1.25\na,2024-01-01 12:00,2\nb,2024-01-01 10:30,4\nb,2024-01-01 12:30,8";

#[test]
fn a_message_of_many_rows_is_read_by_pyarrow_and_each_row_is_judged_by_itself() {
    let deployment = Deployment::new(PIPELINE);
    let mut up = deployment.start("up", &[]);
    up.post("/v1/ingest/shop/sales", ROWS).receipt();
    let (script, topic) =
        (repository().join("tests/readers/arrow_topic.py"), format!("{}shop.sales", deployment.prefix));
    let read = Ran::of(Command::new("python3").arg(script).args([&deployment.servers.brokers, &topic, "1"])).lines();
    let prices = read.iter().map(|row| serde_json::from_str::<Value>(row).unwrap()["price"].clone());
    assert_eq!(json!(Vec::from_iter(prices)), json!(["1.25", "2.00", "4.00", "8.00"]));
    assert_eq!(deployment.run(&["tail", "shop.sales", "--limit", "3"]).lines().len(), 3);

    deployment.produce("shop.sales", 0, "a", &[0xff; 12]);
    deployment.await_lake("SELECT code FROM shop.sales_rejects", &["undecodable"]);
    deployment.await_postgres("SELECT count(*), count(DISTINCT _offset) FROM shop.sales", &["4,1"]);
    deployment.await_lake("SELECT sum(total) FROM shop.hourly", &["11.25"]);
    deployment.await_balance();

    // A window that is added, and one that is rebuilt, find the rows of the message in the lake in their order.
    deployment.expire("shop.sales");
    up.stop();
    deployment.write_pipeline(&format!("{PIPELINE}{DAILY}"));
    up.respawn().await_ready();
    deployment.run(&["rebuild", "shop.hourly"]).lines();
    deployment.await_lake("SELECT sum(total) FROM shop.daily", &["11.25"]);
    deployment.await_balance();
    deployment
        .await_lake("SELECT _line FROM shop.hourly_late UNION ALL SELECT _line FROM shop.daily_late", &["3", "3"]);
}
