//! Readers that come back after compaction has removed a tombstone.

use tidemark_kafka::{Changelog, Cluster, Member};
use tidemark_state::Entry;

use crate::harness::{Deployment, eventually, same};

const EAGER_COMPACTION: [(&str, &str); 4] = [
    ("cleanup.policy", "compact"),
    ("delete.retention.ms", "100"),
    ("min.cleanable.dirty.ratio", "0"),
    ("segment.ms", "100"),
];
const TOMBSTONES: &str = "SELECT count(*) FROM topic WHERE value IS NULL";

#[test]
fn a_local_copy_that_has_missed_a_tombstone_is_restored() {
    let deployment = Deployment::managed("");
    deployment.grant_its_prefix();
    deployment.create_with("p._state", 1, &EAGER_COMPACTION);
    let cluster = Cluster::new(deployment.servers.brokers.as_str().into(), &deployment.prefix).unwrap();
    let take = |name: &str| {
        let member = Member { id: name.to_owned(), folder: deployment.folder().join(name) };
        eventually(|| Changelog::take(&cluster, "p._state", 0, Some(&member)))
    };
    let set = |key: &str| Entry { key: key.into(), value: Some(b"1".to_vec()) };

    take("early").commit([], &[set("deleted"), set("kept")]).unwrap();
    let mut successor = take("late");
    successor.commit([], &[Entry { value: None, ..set("deleted") }]).unwrap();
    eventually(|| {
        // Only closed segments are compacted.
        successor.commit([], &[set("filler")]).unwrap();
        same(&deployment.topic("p._state", TOMBSTONES), &["0"])
    });
    let entries = take("early").store().entries().unwrap();
    assert_eq!(entries, [set("filler"), set("kept")]);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn replaced_rows_stay_away_when_their_marker_has_expired() {
    let deployment = Deployment::managed(
        "
name: shop
streams:
  items: {primary_key: id, load: replace, folder: items, topic: {partitions: 1}, postgres: true, fields: {id: int, name: text}}
  sales: {topic: {partitions: 1}, postgres: true, fields: {id: int}, lookup: {from: items, key: id, select: [name]}}
",
    );
    deployment.grant_its_prefix();
    let patient = [&EAGER_COMPACTION[..], &[("delete.retention.ms", "8000")]].concat();
    deployment.create_with("shop.items", 1, &patient);
    let mut ingest = deployment.start("ingest", &[]);
    let drop_file = |name: &str, rows: &str| {
        let file = deployment.folder().join("tidemark-data/items").join(name);
        eventually(|| std::fs::write(&file, rows));
        eventually(|| if file.exists() { Err("it is not loaded yet") } else { Ok(()) });
    };
    drop_file("monday.csv", "id,name\n1,tea\n2,rum\n");
    let mut sink = deployment.start("sink", &[]);
    deployment.await_postgres("SELECT count(*) FROM shop.items", &["2"]);
    sink.stop();

    drop_file("tuesday.csv", "id,name\n1,chai\n");
    eventually(|| {
        ingest.post("/v1/ingest/shop/items", "3,filler").receipt();
        same(&deployment.topic("shop.items", TOMBSTONES), &["0"])
    });
    assert_eq!(deployment.topic("shop.items", "SELECT count(*) FROM topic WHERE key = '2'"), ["1"]);

    // A consumer that was behind, a new one, and a lookup.
    sink.respawn();
    let _processor = deployment.start("processor", &[]);
    ingest.stop();
    ingest.respawn().await_ready();
    ingest.post("/v1/ingest/shop/sales", "1\n2").receipt();
    deployment.await_postgres("SELECT id, name FROM shop.sales ORDER BY id", &["1,chai", "2,"]);
    let items = "SELECT id, name FROM shop.items ORDER BY id";
    deployment.await_postgres(items, &["1,chai", "3,filler"]);
    deployment.await_lake(items, &["1,chai", "3,filler"]);
}
