//! The data folder, the Kafka and the Postgres of an earlier `tidemark up`.

use std::fs;

use super::release::{AFTER, BEFORE, Release, assert_learners_answer_as_before, server_flags};
use crate::harness::{Deployment, Process, Servers, eventually, unpack};

/// The one that `freeze.py` gives.
const TOPIC_PREFIX: &str = "frozen.";

fn restored(release: &Release) -> Deployment {
    let archive = release.path("up.tar.gz");
    let mut deployment = Deployment::on(Servers::with_frozen_kafka(&archive), &release.read("pipeline.yaml"));
    deployment.prefix = TOPIC_PREFIX.to_owned();
    unpack(&archive, &["tidemark-data", "answers.json", "postgres.sql"], deployment.folder());
    let dump = fs::read_to_string(deployment.folder().join("postgres.sql")).unwrap();
    deployment.postgres(&dump).unwrap();
    deployment
}

/// Starts today's `up`, adds rows, and waits until every store equals batch SQL.
fn carry_on(release: &Release, deployment: &Deployment) -> Process {
    assert_learners_answer_as_before(&deployment.folder().join("answers.json"), |arguments| deployment.run(arguments));
    let up = deployment.start("up", &[]);

    // A plain key is forgotten after seven days, but that of a file is kept. With `force`, only the key stops a repeat.
    let by_key = release.input(BEFORE, "04-orders.csv").post(&up, "?as=file&force=true");
    assert_eq!(by_key["duplicate"], true, "{by_key}");
    let replacement = release.input(BEFORE, "06-stock.csv").post(&up, "");
    assert_eq!(replacement["duplicate"], true, "{replacement}");
    for input in release.inputs(AFTER) {
        input.post(&up, "");
    }

    let lake = deployment.folder().join("tidemark-data/lake");
    eventually(|| release.compare(&lake, &server_flags(deployment)));
    up
}

#[test]
fn released_stores_take_late_rows_and_equal_batch_sql() {
    for release in Release::all() {
        let deployment = restored(&release);
        let _up = carry_on(&release, &deployment);
        deployment.await_balance();
    }
}

#[test]
fn lost_local_state_is_restored_from_released_topics() {
    for release in Release::all() {
        let deployment = restored(&release);
        fs::remove_dir_all(deployment.folder().join("tidemark-data/instances")).unwrap();
        carry_on(&release, &deployment);
    }
}
