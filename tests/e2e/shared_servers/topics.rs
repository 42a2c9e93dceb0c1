use super::{SALES, SHOP};
use crate::harness::{Deployment, Servers, contains, eventually, same};

#[test]
fn a_topic_made_by_hand_that_would_lose_rows_is_refused_by_name() {
    let deployment = Deployment::new(SHOP);
    deployment.create_with("shop.daily._state", 1, &[("cleanup.policy", "delete")]);
    deployment.create_with("shop.sales", 1, &[("cleanup.policy", "compact")]);
    deployment.spawn("processor", &[]).await_refusal(&[
        "shop.daily._state has cleanup.policy=delete",
        "shop.sales has cleanup.policy=compact",
        "`tidemark topics`",
    ]);

    let elsewhere = Deployment::new(SHOP);
    elsewhere.spawn("ingest", &["--topic-property", "cleanup.policy=delete"]).await_refusal(&["with --topic-property"]);
    elsewhere.run(&["topics", ".", "--topic-property", "cleanup.policy=compact"]).fails_with("would lose rows");
    let unsafe_client = elsewhere.run(&["ingest", ".", "--kafka-property", "isolation.level=read_uncommitted"]);
    contains(&unsafe_client.err, "Tidemark sets isolation.level itself").unwrap();
    contains(&elsewhere.run(&["ingest", ".", "--kafka-property", "linger=5"]).err, "No such configuration").unwrap();
}

#[test]
fn a_topic_made_by_hand_that_is_only_at_risk_is_warned_of() {
    let deployment = Deployment::new(SHOP);
    deployment.create("shop.sales", 1);
    deployment.start("ingest", &[]).await_report("shop.sales has a max.message.bytes under");
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn a_broker_that_is_away_costs_new_topics_no_replica() {
    let deployment = Deployment::on(Servers::own(3), SHOP);
    let await_brokers = |count| eventually(|| deployment.live_brokers().filter(|live| *live == count).ok_or(count));
    await_brokers(3);
    deployment.servers.kafka.lock().brokers[2].stop();
    await_brokers(2);

    let ingest = deployment.start("ingest", &[]);
    ingest.post(SALES, "2025-01-01,tea,1").receipt();
    let counts = deployment.replica_counts();
    assert!(!counts.is_empty() && counts.iter().all(|count| *count == 3), "{counts:?}");
    assert_eq!(deployment.setting("shop.sales", "min.insync.replicas"), "2");
    ingest.await_report("under-replicated: a replica is not in sync");

    let frugal = Deployment::on(deployment.servers.clone(), SHOP);
    drop(frugal.start("sink", &["--replicas", "1"]));
    assert!(frugal.replica_counts().iter().all(|count| *count == 1));
    frugal.start("sink", &[]).await_report("under-replicated, with 1 of 2 replicas");
}

#[test]
fn more_replicas_than_brokers_are_refused_in_the_brokers_words() {
    Deployment::new(SHOP).spawn("ingest", &["--replicas", "2"]).await_refusal(&["only 1 broker(s) are registered"]);
}

/// Brokers cannot be made to change a topic's id, so the stored ones are changed.
#[test]
#[ignore = "long; scripts/test-long runs it"]
fn an_unknown_topic_id_stops_nothing_and_a_new_one_can_be_accepted() {
    let deployment = Deployment::new(SHOP);
    let ingest = deployment.start("ingest", &[]);
    let mut sink = deployment.start("sink", &[]);
    let post_and_await = |rows: &str| {
        ingest.post(SALES, "2025-01-01,tea,1").receipt();
        deployment.await_postgres("SELECT count(*) FROM shop.sales", &[rows]);
    };
    post_and_await("1");
    sink.stop();
    deployment.postgres("UPDATE tidemark.offsets SET topic_id = 0").unwrap();
    sink.respawn();
    post_and_await("2");

    sink.stop();
    deployment.postgres("UPDATE tidemark.offsets SET topic_id = 7").unwrap();
    let old_pin = br#"{"format": "topic/1", "topic": "shop.sales", "id": 7}"#;
    deployment.produce("tidemark._schemas", 0, "topic:shop.sales", old_pin);
    sink.respawn().await_report("--accept-new-ids");
    let accepted = deployment.run(&["topics", ".", "--accept-new-ids"]).lines().join("\n");
    contains(&accepted, "shop.sales: accepted").unwrap();
    post_and_await("3");

    deployment.recreate("shop._receipts", 8);
    deployment.run(&["topics", ".", "--accept-new-ids"]).fails_with("shop._receipts: not accepted");

    // The acceptance was of that topic, and not of whatever comes after it.
    let _processor = deployment.start("processor", &[]);
    deployment.await_lake("SELECT count(*) FROM shop.sales", &["3"]);
    let neighbour = Deployment::new(SHOP);
    drop(neighbour.start("ingest", &[]));
    drop(neighbour.start("processor", &[]));
    deployment
        .run(&["topics", ".", "--accept-new-ids", "--topic-prefix", &neighbour.prefix])
        .fails_with("check --topic-prefix");
    deployment.recreate("shop.sales", 1);
    sink.await_report("recreated");
    deployment.run(&["topics", ".", "--accept-new-ids"]).fails_with("Nothing was accepted");
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn consumers_that_meet_bad_messages_at_once_do_not_stop_each_other() {
    let stream = "{topic: {partitions: 3}, postgres: true, fields: {n: int}}";
    let deployment = Deployment::new(&format!("{{name: p, streams: {{a: {stream}, b: {stream}}}}}"));
    let services = ["processor", "sink"].map(|role| deployment.start(role, &[]));
    let failures = || services.each_ref().map(|service| service.metric("tidemark_worker_failures_total"));
    let before = failures();
    std::thread::scope(|scope| {
        for (topic, partition) in ["p.a", "p.b"].into_iter().flat_map(|topic| (0..3).map(move |it| (topic, it))) {
            let deployment = &deployment;
            scope.spawn(move || deployment.produce(topic, partition, "k", b"no row"));
        }
    });
    deployment.await_postgres("SELECT sum(next_offset) FROM tidemark.offsets", &["6"]);
    for topic in ["p.a_rejects", "p.b_rejects"] {
        eventually(|| same(&deployment.topic(topic, "SELECT count(*) FROM topic"), &["3"]));
    }
    assert_eq!(failures(), before);
}
