//! When a topic loses messages or holds bad ones, nothing goes on silently.

use crate::audit::{SAMPLE_TOTAL, TOTAL, WINDOW, assert_revisions_grow, loaded};
use crate::harness::{Process, contains, eventually};

const ROW: &str = "Italy,IT,87,0,2025-05-13 10:10";
const TOTAL_WITH_ROW: &str = "7,36700";

#[track_caller]
fn await_waiting(process: &Process, worker: &str, reasons: &[&str]) {
    eventually(|| {
        let reason =
            process.try_get("/readyz").map_err(|error| error.to_string())?.json()["waiting"][worker].to_string();
        reasons.iter().try_for_each(|wanted| contains(&reason, wanted))
    });
}

#[test]
fn messages_that_retention_took_stop_their_readers_until_the_loss_is_accepted() {
    let (deployment, mut up) = loaded();
    deployment.await_balance();
    up.stop();
    deployment.start("ingest", &[]).post("/covid-data", ROW).receipt();
    deployment.expire("covid.cases");
    up.respawn();
    await_waiting(
        &up,
        "covid.cases.lake",
        &["were deleted before they were read", "run `tidemark rebuild covid.cases`"],
    );
    await_waiting(&up, "covid.cases.window.covid_processed", &["run `tidemark rebuild covid.covid_processed`"]);
    // The row, and its transaction's marker.
    deployment.run(&["audit", ".", "--wait", "1s"]).fails_with("is 2 offsets behind");

    for table in ["covid.cases", WINDOW] {
        deployment.run(&["rebuild", table]).fails_with("--partial");
        deployment.run(&["rebuild", table, "--partial"]).lines();
    }
    up.await_ready();
    up.post("/covid-data", ROW).receipt();
    deployment.await_postgres(TOTAL, &[TOTAL_WITH_ROW]);
    contains(&deployment.await_balance(), "rows are known to be missing").unwrap();
    deployment.postgres("DELETE FROM covid.covid_processed WHERE country_code_final = 'KR'").unwrap();
    deployment.run(&["audit", "."]).fails_with("is missing");
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn recreated_output_and_state_topics_are_noticed_and_rebuilt_from_the_lake() {
    let (deployment, mut up) = loaded();
    deployment.await_balance();
    deployment.expire("covid.cases");
    deployment.recreate(WINDOW, 6);
    for consumer in ["covid.covid_processed.lake", "covid.covid_processed.postgres"] {
        await_waiting(&up, consumer, &["recreated", "run `tidemark rebuild covid.covid_processed`"]);
    }
    up.kill();
    deployment.recreate("covid.covid_processed._state", 6);
    up.respawn();
    await_waiting(&up, "covid.cases.window.covid_processed", &["_state is not the one that was in use"]);

    deployment.run(&["rebuild", WINDOW]).lines();
    up.await_ready();
    up.post("/covid-data", ROW).receipt();
    deployment.await_postgres(TOTAL, &[TOTAL_WITH_ROW]);
    deployment.await_lake(TOTAL, &[TOTAL_WITH_ROW]);
    deployment.await_balance();
    assert_revisions_grow(&deployment, WINDOW);
}

#[test]
fn a_stream_whose_topic_is_repartitioned_or_recreated_is_not_read_on() {
    let (deployment, mut up) = loaded();
    deployment.repartition("covid.cases", 8);
    for consumer in ["covid.cases.lake", "covid.cases.postgres", "covid.cases.window.covid_processed"] {
        await_waiting(&up, consumer, &["has 8 partitions where 6 are expected"]);
    }
    up.kill();
    deployment.recreate("covid.cases", 6);
    up.respawn();
    await_waiting(&up, "covid.cases.lake", &["recreated"]);
    await_waiting(&up, "covid.topics", &["recreated"]);
    assert_eq!(up.post("/covid-data", ROW).status, 503);
    deployment.run(&["rebuild", "covid.cases", "--partial"]).fails_with("Start afresh");
    assert_eq!(deployment.postgres(TOTAL).unwrap(), [SAMPLE_TOTAL]);
}

#[test]
fn messages_that_cannot_be_decoded_or_stored_go_to_rejects_once_and_stop_nothing() {
    let (deployment, mut up) = loaded();
    deployment.postgres("ALTER TABLE covid.cases ADD CHECK (country_name <> 'Atlantis')").unwrap();
    deployment.produce("covid.cases", 0, "k", b"\0not avro");
    deployment.produce(WINDOW, 1, "k", br#"{"half": "#);
    up.post("/covid-data", format!("Atlantis,IT,0,0,2025-05-13 10:00\n{ROW}")).receipt();
    deployment.await_postgres("SELECT count(*) FROM covid.cases", &["10"]);
    up.kill();
    up.respawn();

    deployment.await_postgres(TOTAL, &[TOTAL_WITH_ROW]);
    contains(&deployment.await_balance(), "rows: 10, in rejects as unstorable: 1").unwrap();
    let sql =
        "SELECT code, _topic, left(original, 12) FROM covid.cases_rejects WHERE _offset IS NOT NULL ORDER BY 1, 2";
    let prefix = &deployment.prefix;
    let expected = [
        format!(r"undecodable,{prefix}covid.cases,\x00not avro"),
        format!(r#"undecodable,{prefix}covid.covid_processed,"{{""half"": ""#),
        format!(r#"unstorable,{prefix}covid.cases,"{{""country_na""#),
    ];
    deployment.await_lake(sql, &expected);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn forgotten_idempotency_keys_stop_ingest_until_that_is_accepted() {
    let (deployment, mut up) = loaded();
    deployment.recreate("covid._receipts", 8);
    await_waiting(&up, "covid.topics", &["`tidemark rebuild covid._receipts --partial`"]);
    assert_eq!(up.post_with("/covid-data", &[("Idempotency-Key", "k")], ROW).status, 503);
    deployment.run(&["rebuild", "covid._receipts", "--partial"]).lines();
    up.await_ready();
    up.post_with("/covid-data", &[("Idempotency-Key", "k")], ROW).receipt();
}
