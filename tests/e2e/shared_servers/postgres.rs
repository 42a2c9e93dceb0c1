use std::net::TcpListener;

use super::{SALES, SHOP};
use crate::harness::{Deployment, Pooler, Ran, contains, eventually, postgres, same};

#[test]
fn a_constraint_that_refuses_many_rows_stops_nothing() {
    let deployment = Deployment::new(
        "{name: p, streams: {s: {topic: {partitions: 1, encoding: arrow}, postgres: true, fields: {n: int}}}}",
    );
    // So that the rows come to the sink in one commit.
    deployment.start("sink", &[]).stop();
    // The server's table of locks would overflow only after some 15,000 rows. This limit is met much sooner.
    let locks =
        "CREATE FUNCTION locks() RETURNS bigint RETURN (SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid())";
    deployment.postgres(&format!("{locks}; ALTER TABLE p.s ADD CHECK (n % 10 <> 0 AND locks() < 50)")).unwrap();
    let rows: String = (0..2000).map(|n| format!("{n}\n")).collect();
    deployment.start("ingest", &[]).post("/v1/ingest/p/s", rows).receipt();
    let _sink = deployment.start("sink", &[]);
    deployment.await_postgres("SELECT count(*) FROM p.s", &["1800"]);
    assert_eq!(deployment.topic("p.s_rejects", "SELECT count(*) FROM topic"), ["200"]);
}

#[test]
fn tables_in_a_publication_are_still_updated() {
    let more = "  all: {from: sales, running: true, topic: {partitions: 1}, select: {total: sum(n)}, postgres: true}
models:
  sold: {sql: SELECT sum(n) AS total FROM sales, postgres: true}";
    let deployment = Deployment::new(&format!("{SHOP}{more}"));
    let up = deployment.start("up", &[]);
    let totals =
        "SELECT total FROM shop.daily UNION ALL SELECT total FROM shop.all UNION ALL SELECT total FROM shop.sold";
    let post_and_await = |total| {
        up.post(SALES, "2025-01-01,,1").receipt();
        deployment.await_postgres(totals, &[total; 3]);
    };
    post_and_await("1");
    deployment.postgres("CREATE PUBLICATION everything FOR ALL TABLES").unwrap();
    post_and_await("2");
    // As the first release made them.
    for table in ["daily", "all", "sold"] {
        deployment.postgres(&format!("ALTER TABLE shop.{table} REPLICA IDENTITY DEFAULT")).unwrap();
    }
    post_and_await("3");
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn a_view_stops_a_rebuild_before_anything_is_deleted_and_a_paused_window_is_reported() {
    let deployment = Deployment::new(SHOP);
    let up = deployment.start("up", &[]);
    up.post(SALES, "2025-01-01,tea,4").receipt();
    deployment.await_lake("SELECT total FROM shop.daily", &["4"]);
    deployment.postgres("CREATE VIEW report AS SELECT total FROM shop.daily").unwrap();
    std::fs::write(deployment.folder().join("renamed.yaml"), SHOP.replace("total:", "sold:")).unwrap();
    let refused = deployment.run(&["rebuild", "shop.daily", "--pipeline", "renamed.yaml"]);
    refused.fails_with("view report depends on table shop.daily");
    refused.fails_with("Nothing was changed");
    assert_eq!(deployment.run(&["query", "SELECT total FROM shop.daily", "--format", "csv"]).lines(), ["total", "4"]);
    up.post(SALES, "2025-01-01,tea,1").receipt();
    deployment.await_postgres("SELECT total FROM report", &["5"]);

    let mut interrupted = deployment.command(&["rebuild", "shop.daily"]);
    assert_eq!(Ran::of(interrupted.env("TIDEMARK_FAILPOINT", "KILL:1:rebuild.after-pause")).code, None);
    deployment.run(&["status"]).fails_with("shop.daily is paused");
    up.await_report("the window is being rebuilt");
    deployment.run(&["rebuild", "shop.daily"]).lines();
    eventually(|| Some(deployment.run(&["status"])).filter(|status| status.code == Some(0)).ok_or("not ready"));
}

#[test]
fn a_change_that_waits_for_a_long_transaction_holds_up_no_reader_and_no_other_pipeline() {
    let pipeline = |name, more| {
        format!(
            "{{name: {name}, streams: {{s: {{topic: {{partitions: 1}}, postgres: true, fields: {{n: int{more}}}}}}}}}"
        )
    };
    let deployment = Deployment::new(&pipeline("one", ""));
    deployment.start("sink", &[]).stop();
    let url = deployment.postgres_url.clone();
    let report = std::thread::spawn(move || postgres(&url, "SELECT count(*) FROM one.s; SELECT pg_sleep(600)"));
    let sleeping = "FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()";
    deployment.await_postgres(&format!("SELECT count(*) {sleeping}"), &["1"]);

    deployment.write_pipeline(&pipeline("one", ", added: text"));
    let mut waiting = deployment.spawn("sink", &[]);
    waiting.await_report("one.s has to be changed, and a long transaction is using it");
    assert_eq!(deployment.postgres("SELECT count(*) FROM one.s").unwrap(), ["0"]);
    deployment.write_pipeline(&pipeline("other", ""));
    drop(deployment.start("sink", &[]));

    deployment.postgres(&format!("SELECT pg_terminate_backend(pid) {sleeping}")).unwrap();
    report.join().unwrap().unwrap_err();
    waiting.await_ready();
    assert_eq!(deployment.postgres("SELECT count(added) FROM one.s").unwrap(), ["0"]);
}

#[test]
fn a_host_that_says_nothing_is_passed_over() {
    let deployment = Deployment::new(SHOP);
    // The system accepts connections for a listener that never does.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let hosts = format!("@{},", silent.local_addr().unwrap());
    let url = deployment.postgres_url.replace('@', &hosts) + "?connect_timeout=2&target_session_attrs=read-write";
    drop(deployment.start("sink", &["--postgres", &url]));
    assert_eq!(deployment.postgres("SELECT count(*) FROM shop.sales").unwrap(), ["0"]);
}

#[test]
fn a_pooler_is_refused_unless_each_client_keeps_its_session() {
    let deployment = Deployment::new(SHOP);
    for settings in ["", "server_round_robin = 1\nmin_pool_size = 3", "default_pool_size = 1"] {
        let pooler = Pooler::start(&deployment, &format!("pool_mode = transaction\n{settings}"));
        deployment.spawn("sink", &["--postgres", &pooler.url]).await_refusal(&["PgBouncer in transaction mode"]);
        assert_eq!(postgres(&pooler.url, "SHOW idle_in_transaction_session_timeout").unwrap(), ["0"]);
    }
    assert_eq!(deployment.postgres("SELECT to_regnamespace('tidemark') IS NULL").unwrap(), ["t"]);

    let pooler = Pooler::start(&deployment, "pool_mode = session");
    let up = deployment.start("up", &["--postgres", &pooler.url]);
    up.post(SALES, "2025-01-01,tea,4").receipt();
    deployment.await_postgres("SELECT total FROM shop.daily", &["4"]);
}

#[test]
fn old_loads_leave_the_catalog() {
    let deployment = Deployment::new(SHOP);
    let ingest = deployment.start("ingest", &[]);
    let mut registrar = deployment.start("registrar", &[]);
    for rows in ["2025-01-01,tea,1", "2025-01-01,tea,1\n2025-01-01,rum,1"] {
        ingest.post(SALES, rows).receipt();
    }
    deployment.await_postgres("SELECT count(*) FROM tidemark.loads", &["2"]);
    registrar.stop();
    deployment.postgres("UPDATE tidemark.loads SET ingested_at = now() - accepted * interval '60 days'").unwrap();
    registrar.respawn();
    eventually(|| same(&deployment.postgres("SELECT accepted FROM tidemark.loads")?, &["1"]));
    contains(&deployment.run(&["registrar", ".", "--keep-loads", "1d"]).err, "give 30d").unwrap();
}
