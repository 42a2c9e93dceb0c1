//! However a load is repeated, each of its rows is loaded once.

use std::io::Write;
use std::net::TcpStream;

use crate::harness::{Deployment, Process, eventually, example, post};

const ROW: &str = "Italy,IT,1,1,2025-05-13 10:00:00\n";
/// Three chunks.
const LARGE: usize = 70_000;

fn assert_rows(deployment: &Deployment, rows: usize) {
    let sql = "SELECT count(*), count(DISTINCT value) FROM topic";
    assert_eq!(deployment.topic("covid.cases", sql), [format!("{rows},{rows}")]);
}

#[test]
fn the_same_key_at_once_at_two_copies_loads_once() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let copies = [deployment.start("ingest", &[]), deployment.start("ingest", &[])];
    for (key, rows) in [("a", 1), ("b", 2), ("c", 3), ("large", LARGE)] {
        let send = |http: &str| {
            eventually(|| {
                match post(&format!("{http}/covid-data"), &[("Idempotency-Key", key)], ROW.repeat(rows)).unwrap() {
                    busy if busy.status == 503 => Err(busy),
                    answer => Ok(answer.receipt()),
                }
            })
        };
        let receipts = std::thread::scope(|scope| {
            [0, 1, 0]
                .map(|copy| &copies[copy].http)
                .map(|http| scope.spawn(|| send(http)))
                .map(|sender| sender.join().unwrap())
        });
        assert!(
            receipts.iter().all(|receipt| receipt["load_id"] == receipts[0]["load_id"] && receipt["accepted"] == rows)
        );
        assert_eq!(receipts.iter().filter(|receipt| receipt["duplicate"] == false).count(), 1, "{receipts:?}");
    }
    assert_rows(&deployment, 6 + LARGE);
}

#[test]
fn a_large_load_cut_short_by_a_crash_resumes_at_another_copy_with_or_without_a_key() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let (mut doomed, other) = (deployment.start("ingest", &[]), deployment.start("ingest", &[]));
    let cases = [(&[("Idempotency-Key", "k")][..], "KILL:2:kafka.before-commit"), (&[], "KILL:1:kafka.after-commit")];
    for (headers, failpoint) in cases {
        doomed.kill();
        doomed.respawn_armed(failpoint);
        doomed.await_ready();
        post(&format!("{}/covid-data", doomed.http), headers, ROW.repeat(LARGE)).unwrap_err();
        let receipt = other.post_with("/covid-data", headers, ROW.repeat(LARGE)).receipt();
        assert_eq!((&receipt["accepted"], &receipt["duplicate"]), (&LARGE.into(), &false.into()));
    }
    // Once it has ended, the same content without a key is a new load.
    other.post("/covid-data", ROW.repeat(LARGE)).receipt();
    assert_rows(&deployment, 3 * LARGE);
}

#[test]
fn a_stalled_upload_and_a_missing_postgres_hold_up_nobody() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let up = Process::spawn(deployment.command(&["up", ".", "--postgres", "postgresql://me:hunter2@127.0.0.1:1/db"]));
    eventually(|| match up.try_get("/readyz") {
        Ok(answer) if answer.text.contains("cannot connect to Postgres") && !answer.text.contains("starting") => Ok(()),
        other => Err(other),
    });
    let mut stalled = TcpStream::connect(up.http.trim_start_matches("http://")).unwrap();
    let head = "POST /covid-data HTTP/1.1\r\nHost: x\r\nIdempotency-Key: k\r\nContent-Length: 9999999\r\n\r\n";
    stalled.write_all(format!("{head}{}", ROW.repeat(5000)).as_bytes()).unwrap();

    up.post_with("/covid-data", &[("Idempotency-Key", "k")], ROW).receipt();
    deployment.await_lake("SELECT record_count FROM covid.covid_processed", &["1"]);
    drop(stalled);
    assert_rows(&deployment, 1);
    for text in [up.log(), up.get("/readyz").text, deployment.run(&["status", "--json"]).out] {
        assert!(text.contains("me@127.0.0.1:1") && !text.contains("hunter2"), "{text}");
    }
}

#[test]
fn a_copy_that_has_been_fenced_does_not_call_a_replacement_a_repeat() {
    let deployment = Deployment::new("{name: p, streams: {s: {load: replace, postgres: true, fields: {n: int}}}}");
    let _sink = deployment.start("sink", &[]);
    let [one, other] = [(); 2].map(|()| deployment.start("ingest", &[]));
    for (copy, rows, is_repeat) in [(&one, "1", false), (&other, "2", false), (&one, "1", false), (&other, "1", true)] {
        assert_eq!(copy.post("/v1/ingest/p/s", rows).receipt()["duplicate"], is_repeat);
        deployment.await_postgres("SELECT n FROM p.s", &[rows]);
    }
}
