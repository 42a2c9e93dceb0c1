//! The ingest route: what it takes, and how it says no.

use std::io::Cursor;
use std::process::Command;

use reqwest::blocking::Body;
use serde_json::json;

use crate::harness::{Answer, Deployment, Ran, Servers, contains, eventually, example, repository};

pub const ROW: &str = "Italy,IT,1,1,2025-05-13 10:00:00\n";
const KEY: (&str, &str) = ("X-API-Key", "sesame");

#[track_caller]
pub fn assert_refused(answer: &Answer, cause: &str) {
    assert_eq!((answer.status, &answer.json()["accepted"]), (422, &json!(0)), "{answer:?}");
    contains(answer.json()["error"].as_str().unwrap(), cause).unwrap();
}

#[test]
fn each_bad_request_gets_its_status_and_cause_and_writes_no_rows() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let up = deployment.start("up", &["--api-key", KEY.1, "--max-body", "3MB"]);
    let post = |path, body: Body| up.post_with(path, &[KEY], body);

    post("/covid-data", "".into()).assert_problem(400, "empty");
    post("/v1/ingest/covid/case", ROW.into()).assert_problem(404, "no stream `case`; did you mean `cases`?");
    post("/v1/ingest/flu/cases", ROW.into()).assert_problem(404, "no pipeline `flu`");
    post("/elsewhere", ROW.into()).assert_problem(404, "/v1/ingest/");
    up.post("/covid-data", ROW).assert_problem(401, "required");
    up.post_with("/covid-data", &[("Authorization", "Bearer sesam")], ROW).assert_problem(401, "wrong");
    up.get("/v1/loads/1").assert_problem(401, "required");
    let form = [KEY, ("Content-Type", "multipart/form-data; boundary=x")];
    up.post_with("/covid-data", &form, ROW).assert_problem(400, "form");
    // Of unknown length, so that the limit is met in the middle of the body.
    post("/covid-data", Body::new(Cursor::new(ROW.repeat(3_000_000 / ROW.len() + 1))))
        .assert_problem(413, "--max-body");

    assert_refused(&post("/covid-data", (0..=255).cycle().take(5000).collect::<Vec<u8>>().into()), "binary");
    assert_refused(
        &post("/covid-data", "Country,Country_code,New_cases,event_ts\nItaly,IT,1,2025-05-13".into()),
        "column global_total_deaths",
    );
    let unclosed_quote_near_the_end = format!("{}\"{}", ROW.repeat(40_000), ROW.repeat(40_000));
    assert_refused(&post("/covid-data", unclosed_quote_near_the_end.into()), "line 40001");
    assert_refused(&post("/covid-data", "Italy,IT,-1,1,2025-05-13".into()), "every row was rejected");

    up.post_with("/covid-data", &[("Authorization", "bearer sesame")], ROW).receipt();
    deployment.await_postgres(
        "SELECT status, count(*) FROM tidemark.loads GROUP BY 1 ORDER BY 1",
        &["failed,1", "loaded,1", "refused,3"],
    );
    for topic in ["covid.cases", "covid.cases_rejects"] {
        assert_eq!(deployment.topic(topic, "SELECT count(*) FROM topic"), ["1"]);
    }
    assert!(!up.log().contains(KEY.1));
}

#[test]
fn curl_can_send_a_file_as_it_is_or_in_a_form() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let up = deployment.start("up", &["--max-body", "1MiB"]);
    std::fs::write(deployment.folder().join("large.csv"), ROW.repeat(50_000)).unwrap();
    std::fs::copy(repository().join("examples/covid/sample.csv"), deployment.folder().join("sample.csv")).unwrap();
    let curl = |arguments: &[&str]| {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--noproxy", "*"]).args(arguments).arg(format!("{}/covid-data", up.http));
        Ran::of(curl.current_dir(deployment.folder())).out
    };
    for arguments in [
        &["--data-binary", "@sample.csv"][..],
        &["-F", "note=hello", "-F", "file=@sample.csv"],
        &["-F", "rows=<sample.csv"],
    ] {
        contains(&curl(arguments), r#""received":11,"accepted":9,"rejected":2"#).unwrap();
    }
    contains(&curl(&["-F", "a=@sample.csv", "-F", "b=@sample.csv"]), "more than one file").unwrap();
    contains(&curl(&["-d", "@sample.csv"]), "--data-binary").unwrap();
    contains(&curl(&["--data-binary", "@large.csv"]), "413").unwrap();
    deployment
        .await_lake("SELECT _file_name, count(*) FROM covid.cases GROUP BY 1 ORDER BY 1", &["sample.csv,9", ",18"]);
}

#[test]
fn a_repeated_idempotency_key_gets_the_first_receipt() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let mut ingest = deployment.start("ingest", &[]);
    let key = [("Idempotency-Key", "monday")];
    let mut first = ingest.post_with("/covid-data", &key, ROW).receipt();
    assert_eq!(first["duplicate"], false);
    ingest.kill();
    ingest.respawn().await_ready();

    first["duplicate"] = true.into();
    assert_eq!(ingest.post_with("/covid-data", &key, ROW).receipt(), first);
    ingest.post_with("/covid-data", &key, ROW.repeat(2)).assert_problem(409, "another body");
    ingest.post("/covid-data", ROW).receipt();
    assert_eq!(deployment.topic("covid.cases", "SELECT count(*) FROM topic"), ["2"]);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn with_the_broker_stopped_ingest_says_so_and_resumes_by_itself() {
    let deployment = Deployment::on(Servers::own(1), &example("covid/pipeline.yaml"));
    let mut up = deployment.start("up", &[]);
    up.post("/covid-data", ROW).receipt();
    deployment.servers.kafka.lock().brokers[0].stop();

    let answer = up.post("/covid-data", ROW);
    answer.assert_problem(503, &format!("Kafka at {}", deployment.servers.brokers));
    answer.assert_problem(503, "Nothing was loaded");
    assert!(answer.headers.contains_key("retry-after"));
    eventually(|| contains(&up.get("/readyz").text, "\"kafka\":"));
    assert_eq!((up.get("/readyz").status, up.get("/healthz").status), (503, 200));

    deployment.servers.kafka.lock().brokers[0].start().unwrap();
    up.await_ready();
    up.post("/covid-data", ROW).receipt();
    deployment.await_postgres("SELECT record_count FROM covid.covid_processed WHERE final", &["2"]);
    assert_eq!(deployment.topic("covid.cases", "SELECT count(*) FROM topic"), ["2"]);
}
