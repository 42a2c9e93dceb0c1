//! `POST /v1/query`.

use std::fs;
use std::io::Write;
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::harness::{Answer, Deployment, Process, contains, eventually, same};

const FIRM: &str = "
name: firm
streams:
  sales: {time: at, topic: {partitions: 1}, fields: {at: timestamp, item: text}}
  staff: {access: [hr, board], primary_key: id, topic: {partitions: 1}, history: 1d, fields: {id: int, salary: int}}
windows:
  daily: {from: sales, tumble: 1d, idle: 1s, topic: {partitions: 1}, select: {n: count(*)}}
models:
  pay: SELECT salary FROM staff
  headcount: {sql: SELECT count(*) AS n FROM staff, access: everyone}
";

fn ask(console: &Process, key: &str, request: &Value) -> Answer {
    console.post_with("/v1/query", &[("X-API-Key", key)], request.to_string())
}

#[test]
fn results_come_in_three_forms_with_bound_parameters_pruning_and_caps() {
    let deployment = Deployment::new(FIRM);
    let mut up = deployment.start("up", &[]);
    up.post("/v1/ingest/firm/sales", "2024-01-01 10:00,=cmd()\n2024-01-02 10:00,x' OR '1'='1\n2024-01-02 11:00,\n")
        .receipt();
    deployment.await_lake("SELECT sum(n) FROM firm.daily", &["3"]);
    up.stop();
    let console =
        deployment.start("console", &["--query-rows", "1000", "--query-memory", "16MiB", "--query-timeout", "20s"]);
    let ask = |request: Value| ask(&console, "", &request);

    let sql =
        "SELECT a.at, a.item, b.item FROM firm.sales a JOIN firm.sales b USING (at) WHERE a.item = $1 AND a.at > $2";
    let text = "x' OR '1'='1";
    let expected = json!({
        "columns": [{"name": "at", "type": "timestamp"}, {"name": "item", "type": "text"}, {"name": "item_2", "type": "text"}],
        "rows": [{"at": "2024-01-02T10:00:00Z", "item": text, "item_2": text}],
        "truncated": false,
    });
    assert_eq!(ask(json!({"sql": sql, "params": [text, "2024-01-01"]})).json(), expected);
    let first = json!({"sql": "SELECT item FROM firm.sales ORDER BY at LIMIT $n", "params": {"n": 2}, "format": "csv", "limit": 1});
    let first = ask(first);
    assert_eq!(
        (first.text.as_str(), first.headers["tidemark-truncated"].to_str().unwrap()),
        ("item\n'=cmd()\n", "true")
    );
    let script = "import sys, pyarrow, urllib.request as u
request = u.Request(sys.argv[1], sys.argv[2].encode(), {'Accept': 'application/vnd.apache.arrow.stream'})
print(pyarrow.ipc.open_stream(u.build_opener(u.ProxyHandler({})).open(request).read()).read_all()['item'].to_pylist())";
    let arguments =
        ["-c", script, &format!("{}/v1/query", console.http), r#"{"sql": "SELECT * FROM firm.sales ORDER BY at"}"#];
    let read = crate::harness::Ran::of(std::process::Command::new("python3").args(arguments)).lines();
    assert_eq!(read, [r#"['=cmd()', "x' OR '1'='1", None]"#]);

    // A query on one day does not notice that the other's file is gone.
    fs::remove_file(&deployment.files("firm.daily")[0]).unwrap();
    let day = |day| ask(json!({"sql": "SELECT n FROM firm.daily WHERE window_date = $1", "params": [day]}));
    assert_eq!(day("2024-01-02").json()["rows"], json!([{"n": 2}]));
    day("2024-01-01").assert_problem(503, "window_date=2024-01-01");

    let sql = |sql: &str| ask(json!({"sql": sql}));
    sql("SELECT * FROM generate_series(1, 1001)").assert_problem(422, "over 1,000 rows");
    sql("SELECT array_agg(value) FROM generate_series(1, 10000000)").assert_problem(422, "--query-memory");
    sql("SELECT repeat('x', 2000000000)").assert_problem(400, "repeat");
    sql("SELECT lpad('x', 2000000000)").assert_problem(400, "up to 1000");
    sql(&format!("SELECT 1{}", "+1".repeat(30_000))).assert_problem(400, "levels of nesting");
    sql(&format!("SELECT 1{}", "+1".repeat(300))).assert_problem(400, "nested over 200 deep");
    sql("SELECT * FROM firm.sale").assert_problem(400, "firm.sales");
    sql("SELECT $1").assert_problem(400, "$1");
    console.post("/v1/query", "SELECT 1").assert_problem(400, "send JSON like");
    let hasty = deployment.start("console", &["--query-timeout", "2s", "--max-queries", "1"]);
    let endless = json!({"sql": "SELECT sum(value % 7) FROM generate_series(1, 9000000000000)"});
    self::ask(&hasty, "", &endless).assert_problem(504, "--query-timeout");
    eventually(|| contains(&self::ask(&hasty, "", &json!({"sql": "SELECT 1 AS n"})).text, r#"{"n":1}"#));
}

#[test]
fn a_query_that_never_yields_or_outgrows_its_memory_ends_and_harms_nobody() {
    let deployment = Deployment::new(FIRM);
    let hasty = deployment.start("console", &["--query-timeout", "5s", "--max-queries", "1"]);
    let sql = |console: &Process, sql: &str| ask(console, "", &json!({"sql": sql}));
    let await_children = |console: &Process, count| eventually(|| same(&[console.children().to_string()], &[count]));
    let cross_join = "SELECT sum(a.value * b.value) FROM range(1000000) a, range(1000000) b";
    sql(&hasty, cross_join).assert_problem(504, "--query-timeout");
    assert_eq!(sql(&hasty, "SELECT 1 AS n").json()["rows"], json!([{"n": 1}]));
    await_children(&hasty, "0");

    let patient = deployment.start("console", &["--query-timeout", "1h", "--query-memory", "16MiB"]);
    let body = json!({"sql": cross_join}).to_string();
    let mut caller = TcpStream::connect(patient.http.trim_start_matches("http://")).unwrap();
    write!(caller, "POST /v1/query HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len())
        .unwrap();
    await_children(&patient, "1");
    drop(caller);
    await_children(&patient, "0");

    let doubled = |times: usize| {
        let columns = Vec::from_iter((0..250).map(|n| format!("1 AS c{n}"))).join(", ");
        let steps = (1..=times).map(|n| format!(", t{n} AS (SELECT * FROM t{0} UNION ALL SELECT * FROM t{0})", n - 1));
        format!("WITH t0 AS (SELECT {columns}){} SELECT * FROM t{times}", String::from_iter(steps))
    };
    sql(&patient, &doubled(25)).assert_problem(400, "a copy of each WITH query");
    // Within that limit, but its plan alone is too large.
    let plan = doubled(11);
    let text = (0..7)
        .fold("CAST(value AS text)".to_owned(), |inner, _| format!("replace({inner}, '1', '{}')", "1".repeat(20)));
    for greedy in [plan, format!("SELECT max(length({text})) FROM range(2)")] {
        sql(&patient, &greedy).assert_problem(422, "--query-memory");
    }
    assert!(patient.metric("process_resident_memory_bytes").unwrap() < 300e6);
}

#[test]
fn a_key_reaches_no_file_and_no_table_outside_its_groups() {
    let deployment = Deployment::new(FIRM);
    let add = |key: &[&str]| deployment.run(&[&["keys", "add"], key].concat()).lines().remove(0);
    let (ops, clerk, till) =
        (add(&["ops", "admin"]), add(&["clerk", "read", "group:sales"]), add(&["till", "ingest", "group:hr"]));
    let people = add(&["people", "read:firm", "group:hr"]);
    let up = deployment.start("up", &["--keys", "keys"]);
    let receipt = up.post_with("/v1/ingest/firm/staff", &[("X-API-Key", &ops)], "1,98765\n2,98765x\n").receipt();
    let sql = |key: &str, sql: &str| ask(&up, key, &json!({"sql": sql}));
    eventually(|| contains(&sql(&people, "SELECT * FROM firm.pay, firm.staff_rejects").text, "98765x"));
    eventually(|| contains(&sql(&clerk, "SELECT * FROM firm.headcount").text, r#"{"n":1}"#));
    up.post("/v1/query", r#"{"sql": "SELECT 1"}"#).assert_problem(401, "required");
    sql(&till, "SELECT 1").assert_problem(403, "read:firm");
    let load = format!("/v1/loads/{}", receipt["load_id"].as_str().unwrap());
    assert_eq!([&people, &clerk].map(|key| up.get_with(&load, &[("X-API-Key", key)]).status), [200, 403]);

    let (file, out) = (deployment.files("firm.staff").remove(0), deployment.folder().join("out.csv"));
    let (file, out) = (file.display(), out.display());
    let hidden = [
        "SELECT * FROM firm.staff",
        "SELECT * FROM lake.firm.pay",
        "SELECT * FROM firm.staff_rejects",
        r#"SELECT * FROM firm."staff$versions""#,
        r#"SELECT * FROM firm."staff@1""#,
        r#"SELECT * FROM firm."sales/../staff""#,
        r#"SELECT * FROM "firm/../firm".staff"#,
        "SELECT (SELECT max(salary) FROM firm.pay)",
        "WITH sales AS (SELECT * FROM firm.staff) SELECT * FROM sales",
        "EXPLAIN ANALYZE SELECT * FROM firm.staff",
        "DESCRIBE firm.staff",
        "SHOW COLUMNS FROM firm.staff",
    ];
    let never = [
        format!("SELECT * FROM '{file}'"),
        format!("SELECT * FROM read_parquet('{file}')"),
        format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{file}'"),
        format!("COPY (SELECT 1) TO '{out}'"),
        format!("EXPLAIN ANALYZE COPY (SELECT 1) TO '{out}'"),
        "SELECT 1 INTO t".to_owned(),
        "DELETE FROM firm.sales".to_owned(),
        "SET datafusion.catalog.information_schema = true".to_owned(),
    ];
    let asked = hidden.iter().map(|text| (&clerk, *text)).chain(never.iter().map(|text| (&ops, text.as_str())));
    for (key, text) in asked {
        let answer = sql(key, text);
        assert!(answer.status == 400 && !answer.text.contains("98765"), "{text}: {answer:?}");
    }
    assert!(!deployment.folder().join("out.csv").exists());
    let listed =
        sql(&clerk, "SELECT * FROM information_schema.columns").text + &sql(&clerk, "SELECT * FROM firm.none").text;
    assert!(listed.contains("headcount") && !listed.contains("staff") && !listed.contains("salary"), "{listed}");
}
