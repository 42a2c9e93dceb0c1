//! Avro schemas, for clients that expect a schema registry.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Deployment, Process, Ran, repository};
use crate::sources::Publisher;

const PIPELINE: &str = "
name: shop
streams:
  sales: {time: at, topic: {partitions: 1}, fields: {at: timestamp, price: decimal(6,2), tags: list}}
windows:
  totals: {from: sales, running: true, select: {total: sum(price)}, topic: {partitions: 1, encoding: avro}}
";
const ROW: &str = r#"{"at": "2024-01-01T10:00:00Z", "price": 1.25, "tags": ["a", "é"]}"#;

fn first_row(deployment: &Deployment, topic: &str, registry: &str) -> Value {
    let (script, topic) = (repository().join("tests/readers/avro_topic.py"), format!("{}{topic}", deployment.prefix));
    let ran = Ran::of(Command::new("python3").arg(script).args([&deployment.servers.brokers, &topic, registry, "1"]));
    serde_json::from_str(&ran.lines()[0]).unwrap()
}

#[test]
fn the_stock_deserializer_reads_streams_and_windows_with_our_routes_as_its_registry() {
    let deployment = Deployment::new(PIPELINE);
    let up = deployment.start("up", &["--api-key", "secret"]);
    up.post_with("/v1/ingest/shop/sales", &[("X-API-Key", "secret")], ROW).receipt();
    let registry = up.http.replace("//", "//anyone:secret@");
    let row = first_row(&deployment, "shop.sales", &registry);
    assert_eq!(
        [&row["at"], &row["price"], &row["tags"]],
        [&json!("2024-01-01 10:00:00+00:00"), &json!("1.25"), &json!(["a", "é"])]
    );
    assert_eq!(first_row(&deployment, "shop.totals", &registry)["total"], "1.25");

    assert_eq!(up.get("/subjects").status, 401);
    let get = |path: &str| up.get_with(path, &[("X-API-Key", "secret")]).json();
    let subjects = ["sales", "totals"].map(|table| format!("{}shop.{table}-value", deployment.prefix));
    assert_eq!(get("/subjects"), json!(subjects));
    let latest = get(&format!("/subjects/{}/versions/latest", subjects[0]));
    assert_eq!(get(&format!("/schemas/ids/{}", latest["id"]))["schema"], latest["schema"]);
    assert_eq!(get("/schemas/ids/1")["error_code"], 40403);
}

/// The registry is a web server with fixed answers.
#[test]
fn a_registry_that_is_named_gives_the_ids_and_can_refuse_a_schema() {
    let (deployment, registry) = (Deployment::new(PIPELINE), Publisher::start());
    let answer = |table, status, text| {
        registry.put(&format!("/subjects/{}shop.{table}-value/versions", deployment.prefix), status, text)
    };
    let ingest = ["ingest", ".", "--listen", "127.0.0.1:0", "--schema-registry", &registry.url];
    answer("sales", 409, r#"{"error_code": 409, "message": "incompatible"}"#);
    deployment.run(&ingest).fails_with("shop.sales-value: incompatible");

    answer("sales", 200, r#"{"id": 7}"#);
    answer("totals", 200, r#"{"id": 8}"#);
    let ingest = deployment.start("ingest", &ingest[4..]);
    ingest.post("/v1/ingest/shop/sales", ROW).receipt();
    let _processor = Process::spawn(deployment.command(&["processor", "."]));
    deployment.await_lake("SELECT total FROM shop.totals", &["1.25"]);
    let id = |topic| deployment.topic(topic, "SELECT hex(value)[1:10] FROM topic");
    assert_eq!([id("shop.sales"), id("shop.totals")], [["0000000007"], ["0000000008"]]);

    deployment.write_pipeline(&PIPELINE.replace("tags: list", "tags: list, more: int"));
    deployment.run(&["ingest", ".", "--listen", "127.0.0.1:0"]).fails_with("name that with --schema-registry");
}
