use serde_json::{Value, json};

use super::{SALES, SHOP};
use crate::harness::{Deployment, contains};

#[test]
fn a_pipeline_fits_a_managed_cluster_under_three_prefixed_acls() {
    let deployment = Deployment::managed("");
    let theirs = format!("theirs-{}clicks", deployment.prefix);
    deployment.write_pipeline(&format!(
        "{{name: web, streams: {{clicks: {{kafka: {theirs}, primary_key: n, topic: {{partitions: 1}}, postgres: true, \
         fields: {{n: int}}}}}}}}"
    ));
    deployment.spawn("ingest", &[]).await_refusal(&["tidemark._schemas", "An ACL is missing"]);
    deployment.grant_its_prefix();
    let too_much = ["--topic-property", "max.message.bytes=9000000"];
    deployment.spawn("ingest", &too_much).await_refusal(&["This service allows max.message.bytes up to 8388608"]);

    let up = deployment.start("up", &["--topic-property", "segment.ms=86400000", "--kafka-property", "client.id=web"]);
    let setting = |key| deployment.setting("web.clicks", key);
    assert_eq!(
        ["max.message.bytes", "delete.retention.ms", "unclean.leader.election.enable", "segment.ms"].map(setting),
        ["8388608", "60566400000", "false", "86400000"]
    );
    up.await_report(&format!("{theirs}: TopicAuthorizationFailed"));

    let mut owner = Deployment::managed("");
    owner.prefix = format!("theirs-{}", deployment.prefix);
    owner.grant(&json!([{"resource": "topic", "pattern": "literal", "name": theirs, "operations": ["Read", "Write"]}]));
    owner.create("clicks", 1);
    owner.produce("clicks", 0, "1", b"1");
    deployment.await_postgres("SELECT n FROM web.clicks", &["1"]);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn the_topics_and_acls_that_are_printed_are_enough() {
    let regrouping =
        SHOP.replace("time: at,", "time: at, key: n,").replacen("partitions: 1", "name: till, partitions: 2", 1);
    let deployment = Deployment::managed(&regrouping);
    let flags = ["topics", ".", "--replicas", "1", "--topic-property", "max.message.bytes=4000000"];
    let text = deployment.run(&flags).lines().join("\n");
    contains(&text, "shop.daily._state --partitions 2 --replication-factor 1 --config cleanup.policy=compact ")
        .unwrap();
    let needs: Value = serde_json::from_str(&deployment.run(&[&flags[..], &["--json"]].concat()).out).unwrap();
    for topic in needs["topics"].as_array().unwrap() {
        let name = topic["name"].as_str().unwrap().strip_prefix(&deployment.prefix).unwrap();
        let settings = topic["settings"].as_object().unwrap().iter();
        let settings = Vec::from_iter(settings.map(|(key, value)| (key.as_str(), value.as_str().unwrap())));
        deployment.create_with(name, topic["partitions"].as_i64().unwrap() as i32, &settings);
    }

    // First without the right to write the stream's topic.
    let mut lacking = needs["acls"].clone();
    let till = format!("{}till", deployment.prefix);
    let acl = lacking.as_array_mut().unwrap().iter_mut().find(|acl| acl["name"] == till).unwrap();
    acl["operations"] = json!(["Read", "DescribeConfigs"]);
    deployment.grant(&lacking);
    let up = deployment.start("up", &[]);
    up.post(SALES, "2025-01-01,tea,1").assert_problem(503, "An ACL is missing");

    deployment.grant(&needs["acls"]);
    up.post_with(SALES, &[("Idempotency-Key", "k")], "2025-01-01,tea,2\n2025-01-01,tea,3").receipt();
    deployment.produce("till", 0, "k", b"no row");
    deployment.await_postgres("SELECT item, total FROM shop.daily", &["tea,5"]);
    deployment.await_lake("SELECT code FROM shop.sales_rejects", &["undecodable"]);
    deployment.run(&["rebuild", "shop.daily"]).lines();
    deployment.await_balance();
}
