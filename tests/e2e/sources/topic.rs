use apache_avro::Schema;
use apache_avro::types::Value;
use apache_avro::writer::datum::GenericDatumWriter;

use super::publisher::Publisher;
use crate::harness::{Deployment, contains, eventually, same};

const SCHEMA: &str = r#"{"type": "record", "name": "Click", "fields": [{"name": "n", "type": "long"},
    {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}}]}"#;

fn avro(frame: &[u8], n: i64) -> Vec<u8> {
    let row =
        Value::Record(vec![("n".into(), Value::Long(n)), ("at".into(), Value::TimestampMillis(1_747_130_400_000))]);
    let schema = Schema::parse_str(SCHEMA).unwrap();
    [frame, &GenericDatumWriter::builder(&schema).build().unwrap().write_value_to_vec(row).unwrap()].concat()
}

fn deployment(settings: &str) -> Deployment {
    let deployment = Deployment::new("");
    let stream = format!(
        "kafka: {{topic: {}clicks, {settings}}}, topic: {{partitions: 1}}, postgres: true, fields: {{n: int, at: timestamp}}",
        deployment.prefix
    );
    deployment.write_pipeline(&format!("{{name: web, streams: {{clicks: {{{stream}}}}}}}"));
    deployment
}

#[test]
fn csv_json_and_avro_messages_are_loaded_once_through_crashes_and_beside_a_second_copy() {
    let registry = Publisher::start();
    let deployment = deployment(&format!("registry: '{}'", registry.url));
    let (_sink, mut ingest) = (deployment.start("sink", &[]), deployment.start("ingest", &[]));
    eventually(|| contains(&ingest.get("/readyz").text, "clicks is not there"));
    deployment.create("clicks", 6);
    registry.put("/schemas/ids/7", 500, "");
    let messages = [
        b"1,2025-05-13 10:00".to_vec(),
        br#"{"at": 1747130400, "n": 2}"#.to_vec(),
        avro(&[0, 0, 0, 0, 7], 4),
        avro(&[0, 0, 0, 0, 8], 1),
        b"one,two".to_vec(),
    ];
    (0..).zip(&messages).for_each(|(partition, message)| deployment.produce("clicks", partition, "k", message));
    eventually(|| contains(&ingest.get("/readyz").text, "the schema registry fails"));
    registry.put("/schemas/ids/7", 200, &serde_json::json!({"schema": SCHEMA}).to_string());
    let totals = "SELECT count(*), sum(n), count(DISTINCT at) FROM web.clicks";
    deployment.await_postgres(totals, &["3,7,1"]);

    for (point, n) in [("KILL:1:kafka.before-commit", "8"), ("KILL:1:kafka.after-commit", "16")] {
        ingest.stop();
        deployment.produce("clicks", 0, "k", format!("{n},1747130400").as_bytes());
        ingest.respawn_armed(point);
        ingest.respawn();
        deployment.await_postgres(&format!("SELECT count(*) FROM web.clicks WHERE n = {n}"), &["1"]);
    }
    let _second = deployment.start("ingest", &[]);
    deployment.produce("clicks", 1, "k", b"32,1747130400");
    ingest.kill();
    deployment.produce("clicks", 2, "k", b"64,1747130400");
    deployment.await_postgres(totals, &["7,127,1"]);
    let rejects = "SELECT decode(value)->>'_file_name', decode(value)->>'code' FROM topic ORDER BY 1";
    assert_eq!(
        deployment.topic("web.clicks_rejects", rejects),
        ["3@0,encoding", "4@0,shape"].map(|end| format!("{}clicks/{end}", deployment.prefix))
    );
}

#[test]
fn a_schema_file_reads_bare_and_framed_avro_and_a_gap_is_recorded() {
    let deployment = deployment("schema: click.avsc");
    std::fs::write(deployment.folder().join("click.avsc"), SCHEMA).unwrap();
    deployment.create("clicks", 6);
    [avro(&[], 0), avro(&[], 1), avro(&[0, 0, 0, 0, 9], 2)]
        .iter()
        .for_each(|message| deployment.produce("clicks", 0, "k", message));
    let mut up = deployment.start("up", &[]);
    deployment.await_postgres("SELECT count(*), sum(n) FROM web.clicks", &["3,3"]);

    up.stop();
    deployment.produce("clicks", 0, "k", &avro(&[], 4));
    deployment.expire("clicks");
    deployment.produce("clicks", 0, "k", &avro(&[], 8));
    up.respawn();
    deployment.await_postgres("SELECT count(*), sum(n) FROM web.clicks", &["4,11"]);
    eventually(|| {
        same(&deployment.postgres("SELECT count(*) FROM tidemark.loads WHERE error LIKE '%deleted unread%'")?, &["1"])
    });

    // A new topic of the same name, which has grown past the offset reached in the old one.
    up.stop();
    deployment.recreate("clicks", 6);
    (0..6).for_each(|_| deployment.produce("clicks", 0, "k", &avro(&[], 100)));
    up.respawn();
    deployment.await_postgres("SELECT count(*), sum(n) FROM web.clicks", &["10,611"]);
    deployment.await_balance();
}

#[test]
fn tombstones_are_counted_and_under_a_primary_key_warned_of() {
    let deployment = Deployment::new("");
    let stream =
        format!("kafka: {}clicks, primary_key: n, topic: {{partitions: 1}}, fields: {{n: int}}", deployment.prefix);
    deployment.write_pipeline(&format!("{{name: web, streams: {{clicks: {{{stream}}}}}}}"));
    deployment.create("clicks", 1);
    deployment.produce("clicks", 0, "1", b"1");
    deployment.produce_tombstone("clicks", 0, "1");
    deployment.produce_tombstone("clicks", 0, "2");
    let up = deployment.start("up", &[]);
    deployment
        .await_postgres("SELECT sum(accepted), sum((receipt::jsonb->'tombstones')::int) FROM tidemark.loads", &["1,2"]);
    up.await_report("has tombstones, and their keys stay in web.clicks");
    assert_eq!(up.metric("tidemark_source_tombstones_total"), Some(2.0));
}
