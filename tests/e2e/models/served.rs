//! The analytics service, with Postgres and a webhook.

use nix::sys::signal::Signal;

use super::{SHOP, shop_with_deep_model};
use crate::harness::{Deployment, Process, contains, eventually, lake_by_log};
use crate::sources::Publisher;

const SALES: &str = "/v1/ingest/shop/sales";
const BY_STORE: &str = "SELECT * FROM shop.by_store ORDER BY 1";

fn await_subject(hooks: &Publisher, subject: &str) {
    eventually(|| contains(&serde_json::json!(hooks.posted("/")).to_string(), subject));
}

#[test]
fn a_gate_holds_the_lake_postgres_and_dependants_and_people_are_told_once() {
    let hooks = Publisher::start();
    hooks.put("/", 200, "ok");
    let broken = "  broken: {sql: SELECT CAST(store AS INT) AS n FROM sales, retries: 1}";
    let deployment = Deployment::new(&format!("{SHOP}{broken}\nnotify: {{webhook: '{}/'}}", hooks.url));
    let up = deployment.start("up", &[]);
    up.post_with(SALES, &[("X-File-Name", "monday.csv")], "store,amount,till\na,2,7\nb,3,7\n").receipt();
    deployment.await_postgres(BY_STORE, &["a,2", "b,3"]);
    deployment.await_postgres("SELECT * FROM shop.overall", &["5"]);
    await_subject(&hooks, "Model failed: broken");
    await_subject(&hooks, "monday.csv: no field takes `till`");
    let described =
        "SELECT kind, owner, inputs, columns->1->>'note', row_count FROM tidemark.tables WHERE table_name = 'by_store'";
    deployment.await_postgres(described, &["model,finance,{sales},In euros.,2"]);

    let blocked = "SELECT count(*) FROM tidemark.runs WHERE error LIKE 'not published%'";
    for times in ["1", "2"] {
        up.post(SALES, "store,amount,till\na,-9,7\n").receipt();
        deployment.await_postgres(blocked, &[times]);
    }
    await_subject(&hooks, "range(total) on by_store");
    eventually(|| contains(&up.get("/readyz").text, "shop.overall waits for by_store"));
    assert_eq!(up.get("/readyz").status, 200);
    assert_eq!(up.metric(r#"tidemark_check_up{check="range(total)",on_fail="block""#), Some(0.0));
    assert_eq!(up.metric("tidemark_schema_drifts_total"), Some(1.0));
    assert_eq!(deployment.postgres(BY_STORE).unwrap(), ["a,2", "b,3"]);
    let lineage = deployment.run(&["lineage", "shop.overall"]).lines();
    assert!(lineage.len() == 4 && lineage[3].contains("monday.csv: 2 rows"), "{lineage:#?}");

    up.post(SALES, "a,20").receipt();
    deployment.await_postgres("SELECT * FROM shop.overall", &["7"]);
    eventually(|| Some(up.metric(r#"tidemark_model_up{model="overall""#)).filter(|it| *it == Some(1.0)).ok_or(()));
    let read = "SELECT input, input_version = (SELECT version FROM tidemark.tables WHERE table_name = input)
                FROM tidemark.lineage WHERE table_name = 'overall' ORDER BY ended_at DESC LIMIT 1";
    deployment.await_postgres(read, &["by_store,t"]);
    deployment.await_postgres("SELECT count(*) FROM tidemark.notices", &["0"]);
    let told = |event: &str| {
        hooks.posted("/").iter().filter(|it| it["event"] == event).map(|it| it["count"].as_u64().unwrap()).sum::<u64>()
    };
    assert_eq!([told("model_failed"), told("check_failed")], [1_u64, 2]);
    deployment.await_balance();
}

#[test]
fn postgres_shows_whole_versions_through_a_crash_a_frozen_leader_and_new_columns() {
    let deployment = Deployment::new(SHOP);
    let [ingest, _processor] = ["ingest", "processor"].map(|role| deployment.start(role, &[]));
    let mut first = deployment.start("analytics", &[]);
    ingest.post(SALES, "a,2").receipt();
    deployment.await_postgres("SELECT * FROM shop.overall", &["2"]);
    deployment.postgres("CREATE VIEW public.mine AS SELECT store FROM shop.by_store").unwrap();

    first.kill();
    first.respawn_armed("KILL:1:postgres.before-commit/by_store");
    ingest.post(SALES, "b,3").receipt();
    first.await_exit();
    assert_eq!(deployment.postgres(BY_STORE).unwrap(), ["a,2"]);
    first.respawn_armed("STOP:1:lake.before-commit/by_store");
    deployment.await_postgres(BY_STORE, &["a,2", "b,3"]);

    // It freezes with these rows, and wakes when another copy has published later ones.
    ingest.post(SALES, "c,4").receipt();
    first.await_frozen();
    ingest.post(SALES, "d,5").receipt();
    deployment.postgres("SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())").unwrap();
    let mut second = deployment.start("analytics", &[]);
    deployment.await_postgres("SELECT * FROM shop.overall", &["14"]);
    first.signal(Signal::SIGCONT);
    eventually(|| first.metric("tidemark_worker_failures_total").filter(|failures| *failures > 0.0).ok_or(()));
    assert_eq!(lake_by_log(&deployment.table("shop.by_store"), "SELECT sum(total) FROM t"), ["14"]);
    [&mut first, &mut second].into_iter().for_each(Process::stop);

    deployment.write_pipeline(&SHOP.replace("sum(amount) AS total", "avg(amount) AS total, count(*) AS n"));
    second.respawn();
    deployment.await_postgres(BY_STORE, &["a,2,1", "b,3,1", "c,4,1", "d,5,1"]);
    assert_eq!(deployment.postgres("SELECT count(*) FROM public.mine").unwrap(), ["4"]);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn a_scheduled_model_waits_for_its_time_and_compaction_is_no_change() {
    let deployment = Deployment::new(
        "name: p
streams: {s: {topic: {partitions: 1}, fields: {n: int}}}
models:
  eager: {sql: SELECT sum(n) AS n FROM s, postgres: true}
  yearly: {sql: SELECT sum(n) AS n FROM s, schedule: 0 0 29 2 *, postgres: true}
  often: {sql: SELECT sum(n) AS n FROM s, schedule: '*/2 * * * * *', postgres: true}
  clock: {sql: SELECT now() AS at, schedule: '*/2 * * * * *'}",
    );
    let up = deployment.start("up", &[]);
    for total in 1..=3 {
        up.post("/v1/ingest/p/s", "1").receipt();
        deployment.await_postgres(
            "SELECT eager.n, often.n, yearly.n FROM p.eager, p.often, p.yearly",
            &[format!("{total},{total},1")],
        );
    }
    let since_compaction = "SELECT count(*) > 1 FROM tidemark.runs WHERE table_name = 'clock'
                            AND started_at > (SELECT max(ended_at) FROM tidemark.runs WHERE name = 'compact')";
    deployment.await_postgres(since_compaction, &["t"]);
    let runs = "SELECT table_name, count(*) FROM tidemark.runs WHERE name = 'model' AND table_name <> 'clock' GROUP BY 1 ORDER BY 1";
    assert_eq!(deployment.postgres(runs).unwrap(), ["eager,3", "often,3", "yearly,1"]);
}

#[test]
fn a_deep_plan_does_not_bring_the_service_down() {
    let deployment = Deployment::new(&shop_with_deep_model());
    let up = deployment.start("up", &[]);
    up.post(SALES, "a,2\nb,5\n").receipt();
    deployment.await_postgres("SELECT amount FROM shop.deep", &["5"]);
}
