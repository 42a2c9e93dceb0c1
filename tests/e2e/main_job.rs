//! Rows in; windows out in the topic, the lake, Postgres and the catalog.

use serde_json::{Value, json};

use crate::harness::{Deployment, Process, contains, eventually, example, lake_by_folder, lake_by_log, same};

const TWO_ROWS: &str = "Italy, IT, 3200, 125000, 2025-05-13 10:00:00\nUSA, US, 15000, 500000, 2025-05-13 10:00:00";
const FIGURES: &str = "country_code_final, window_start, hourly_confirmed, max_total_deaths";

fn covid_figures(deployment: &Deployment, expected: &[&str]) {
    let select = |from| format!("SELECT {FIGURES} FROM {from} ORDER BY 1, 2");
    deployment.await_postgres(&select("covid.covid_processed"), expected);
    let types = json!({"country_code_final": "VARCHAR", "window_start": "TIMESTAMPTZ", "hourly_confirmed": "BIGINT", "max_total_deaths": "BIGINT"});
    assert_eq!(deployment.newest_in_topic("covid.covid_processed", &types, &select("t")), expected);
    let table = deployment.table("covid.covid_processed");
    eventually(|| same(&lake_by_log(&table, &select("t")), expected));
    eventually(|| same(&lake_by_folder(&table, &select("t")), expected));
}

#[test]
fn two_posted_rows_reach_the_topic_postgres_the_lake_and_the_catalog() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let mut up = deployment.start("up", &[]);
    let receipt = up.post("/covid-data", TWO_ROWS).receipt();
    assert_eq!((&receipt["accepted"], &receipt["read_as"]["header_line"]), (&json!(2), &Value::Null));

    covid_figures(&deployment, &["IT,2025-05-13 10:00:00+00,3200,125000", "US,2025-05-13 10:00:00+00,15000,500000"]);
    assert!(deployment.table("covid.covid_processed").join("ingest_date=2025-05-13").is_dir());
    let italy = "SELECT key, decode(value)->>'final', decode(value)->>'revision' FROM topic WHERE key LIKE '%IT%' ORDER BY \"offset\"";
    let key = r#"{"country_code_final":"IT","window_start":"2025-05-13T10:00:00Z"}"#;
    eventually(|| {
        same(&deployment.topic("covid.covid_processed", italy), &[format!("{key},false,1"), format!("{key},true,2")])
    });
    assert_eq!(
        deployment.topic("covid.cases", "SELECT key, partition = java_partition FROM topic ORDER BY 1"),
        ["IT,true", "US,true"]
    );

    deployment.await_postgres(
        "SELECT partition, files, row_count, status FROM tidemark.partitions WHERE table_name = 'covid_processed'",
        &["2025-05-13,1,2,active"],
    );
    deployment.await_postgres(
        "SELECT table_name, kind, row_count FROM tidemark.tables ORDER BY 1",
        &[
            "cases,stream,2",
            "cases_rejects,rejects,0",
            "covid_daily,model,2",
            "covid_processed,window,2",
            "covid_processed_late,late,0",
        ],
    );
    let load_id = receipt["load_id"].as_str().unwrap();
    deployment.await_postgres("SELECT load_id, status, accepted FROM tidemark.loads", &[format!("{load_id},loaded,2")]);
    let lineage = lake_by_log(
        &deployment.table("covid.cases"),
        "SELECT _load_id, _line, _source, country_name FROM t ORDER BY 2",
    );
    assert_eq!(lineage, [format!("{load_id},1,http,Italy"), format!("{load_id},2,http,USA")]);
    contains(
        &up.get("/metrics").text,
        r#"tidemark_ingest_rows_total{outcome="accepted",pipeline="covid",stream="cases"} 2"#,
    )
    .unwrap();

    up.stop();
    up.respawn().await_ready();
    assert_eq!(up.get(&format!("/v1/loads/{load_id}")).receipt(), receipt, "from the catalog");
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn services_on_their_own_amend_closed_windows_after_a_crash_and_a_lost_disk() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let spawn =
        |role| Process::spawn(deployment.command(&[role, "pipeline.yaml", "--log-format", "json", "--log", "debug"]));
    let [mut registrar, mut sink, mut processor, mut ingest] =
        ["registrar", "sink", "processor", "ingest"].map(spawn).map(Process::ready);
    ingest.post("/v1/ingest/covid/cases", TWO_ROWS).receipt();
    deployment.await_lake("SELECT count(*) FROM covid.covid_processed", &["2"]);

    processor.kill();
    ingest.post("/covid-data", "Italy,IT,5,125001,2025-05-13 10:30\nItaly,IT,1,125002,2025-05-14 00:00").receipt();
    processor.respawn();
    deployment.await_postgres("SELECT sum(hourly_confirmed) FROM covid.covid_processed", &["18206"]);
    processor.stop();
    let resumed_state = |processor: &Process| {
        let events = processor.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect::<Vec<Value>>();
        events.iter().filter(|event| event["message"] == "catching up" && event["from"] != 0).count()
    };
    let before = resumed_state(&processor);
    processor.respawn().await_ready();
    assert_eq!(resumed_state(&processor), before + 2, "the state of both countries is read on from the disk");
    processor.stop();
    std::fs::remove_dir_all(deployment.folder().join("tidemark-data/instances/processor-0")).unwrap();
    ingest.post("/covid-data", "Italy,IT,70,0,2025-05-13 10:59:59").receipt();
    processor.respawn();

    let expected = [
        "IT,2025-05-13 10:00:00+00,3275,125001",
        "IT,2025-05-14 00:00:00+00,1,125002",
        "US,2025-05-13 10:00:00+00,15000,500000",
    ];
    covid_figures(&deployment, &expected);
    deployment.await_postgres(
        "SELECT row_count FROM tidemark.tables WHERE kind IN ('stream', 'window') ORDER BY kind",
        &["5", "3"],
    );
    for service in [&mut ingest, &mut processor, &mut sink, &mut registrar] {
        assert_eq!(service.get("/healthz").status, 200);
        service.stop();
        assert!(service.log().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{}", service.log());
    }
}

#[test]
fn diverted_rows_go_to_the_late_table_and_rejects_to_theirs() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml").replace("idle: 5s", "idle: 1s\n    late: divert"));
    let up = deployment.start("up", &[]);
    let rows = "a,IT,1,0,2025-05-13 10:00\nb,IT,2,0,2025-05-13 11:05\nlate,IT,4,0,2025-05-13 10:59\nbad, IT,-7,0,2025-05-13 11:00";
    let receipt = up.post("/covid-data", rows).receipt();
    assert_eq!(
        receipt["errors"],
        json!([{"line": 4, "column": "global_new_confirmed", "value": "-7", "reason": "must be at least 0"}])
    );

    covid_figures(&deployment, &["IT,2025-05-13 10:00:00+00,1,0", "IT,2025-05-13 11:00:00+00,2,0"]);
    deployment.await_lake(
        "SELECT country_name, _line, _reason FROM covid.covid_processed_late",
        &["late,3,late: the watermark was already at 2025-05-13T11:00:00Z"],
    );
    deployment.await_lake(
        "SELECT _line, \"column\", reason, original FROM covid.cases_rejects",
        &["4,global_new_confirmed,must be at least 0,\"bad, IT,-7,0,2025-05-13 11:00\""],
    );
    assert_eq!(deployment.topic("covid.cases_rejects", "SELECT decode(value)->>'code' FROM topic"), ["rule"]);
}

const EVERY_TYPE: &str = r#"
name: every-type
streams:
  order:
    time: at
    timezone: Europe/Rome
    postgres: true
    partition: {column: month, by: month}
    fields: {select: text, Cast: int, f: float, price: decimal(20,5), paid: bool, day: date, at: timestamp, tags: {type: list, separator: "|"}}
windows:
  window:
    from: order
    tumble: 1d
    idle: 1s
    by: [select, paid]
    select: {total: sum(price), mean: avg(price), first: min(day), rows: 'count("Cast")'}
    postgres: true
"#;

#[test]
fn every_type_and_awkward_name_is_stored_exactly() {
    let deployment = Deployment::new(EVERY_TYPE);
    let up = deployment.start("up", &[]);
    let rows = "'); DROP TABLE x;--,-9223372036854775808,0.1,-123456789012345.00001,yes,0001-01-01,1969-12-31 23:59:59.000001,a|é\n\
        ,,,0.5,,,2025-05-13 12:00,\n,,,10000,,,2025-05-13 13:00,";
    up.post("/v1/ingest/every-type/order", rows).receipt();
    deployment.await_postgres(r#"SELECT count(*) FROM "every-type"."window" WHERE final"#, &["2"]);
    up.post("/v1/ingest/every-type/order", ",1,,1,,9999-12-31,2025-05-13 14:00,").receipt();

    let first = r#"SELECT "select", "Cast", f, price, paid, day, "at", tags[2] FROM TABLE WHERE _offset = 0"#;
    let expected = |yes| {
        [format!(
            "'); DROP TABLE x;--,-9223372036854775808,0.1,-123456789012345.00001,{yes},0001-01-01,1969-12-31 22:59:59.000001+00,é"
        )]
    };
    deployment.await_postgres(&first.replace("TABLE", r#""every-type"."order""#), &expected("t"));
    eventually(|| {
        same(&lake_by_log(&deployment.table("every-type.order"), &first.replace("TABLE", "t")), &expected("true"))
    });

    let unnamed = r#"SELECT total, round(mean), "first", "rows", window_date FROM TABLE WHERE "select" IS NULL"#;
    deployment.await_postgres(
        &unnamed.replace("TABLE", r#""every-type"."window""#),
        &["10001.50000,3334,9999-12-31,1,2025-05-13"],
    );
    let expected = ["10001.50000,3334.0,9999-12-31,1,2025-05-13"];
    deployment.await_lake(&unnamed.replace("TABLE", r#""every-type"."window""#), &expected);
    deployment.run(&["audit", "."]).lines();
    assert_eq!(lake_by_log(&deployment.table("every-type.window"), &unnamed.replace("TABLE", "t")), expected);
}

#[test]
fn a_pipeline_that_no_longer_fits_its_data_is_refused_at_start() {
    let pipeline = example("covid/pipeline.yaml");
    let deployment = Deployment::new(&pipeline);
    deployment.start("ingest", &[]).stop();
    for (from, to, named) in [
        ("tumble: 1h", "tumble: 2h", "tumble 2h"),
        ("deaths: {type: int", "deaths: {type: decimal(9,0)", "became `global_total_deaths decimal(9,0) required`"),
    ] {
        deployment.write_pipeline(&pipeline.replace(from, to));
        deployment.run(&["ingest", ".", "--listen", "127.0.0.1:0"]).fails_with(named);
    }
}
