//! A real Prometheus, the dashboards' queries, and the alerts.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use regex::Regex;
use serde_json::{Value, json};

use super::{items, read, text, tool};
use crate::harness::{Process, Ran, contains, eventually, free_port, post, postgres, repository, same};

pub struct Prometheus {
    url: String,
    child: Child,
}

fn yaml(path: &str) -> Value {
    serde_saphyr::from_str(&read(path)).unwrap()
}

impl Prometheus {
    /// With the configuration of Compose, but a list of addresses in place of DNS, and quicker.
    pub fn scraping(processes: &[Process], folder: &Path) -> Self {
        let mut config = yaml("monitoring/prometheus/prometheus.yml");
        let job = config["scrape_configs"][0].as_object_mut().unwrap();
        assert_eq!(job.remove("dns_sd_configs").unwrap()[0]["names"], json!(super::SERVICES));
        let targets: Vec<_> = processes.iter().map(|process| process.http.trim_start_matches("http://")).collect();
        job.insert("static_configs".to_owned(), json!([{"targets": targets}]));
        config["global"]["scrape_interval"] = "2s".into();
        config["rule_files"][0] =
            json!(repository().join("monitoring/prometheus").join(text(&config["rule_files"][0])));
        config.as_object_mut().unwrap().remove("alerting");
        fs::write(folder.join("prometheus.yml"), config.to_string()).unwrap();

        // The guard stops it when its input closes, however the tests end.
        let (address, mut command) = (format!("127.0.0.1:{}", free_port()), Command::new("sh"));
        command.arg(repository().join("shared/app/local-servers/src/guard.sh")).args([
            "TERM",
            "prometheus",
            "--config.file=prometheus.yml",
        ]);
        command.args(["--storage.tsdb.path=series", "--web.listen-address", &address]).current_dir(folder);
        let child = command.stdin(Stdio::piped()).stderr(File::create(folder.join("prometheus.log")).unwrap()).spawn();
        let prometheus = Self { url: format!("http://{address}"), child: child.unwrap() };
        prometheus.await_value("sum(up)", processes.len());
        prometheus
    }

    fn values(&self, query: &str) -> Result<Vec<String>, String> {
        let form = url::form_urlencoded::Serializer::new(String::new()).append_pair("query", query).finish();
        let answer =
            post(&format!("{}/api/v1/query", self.url), &[("Content-Type", "application/x-www-form-urlencoded")], form);
        let answer = answer.map_err(|error| error.to_string())?;
        assert_ne!(answer.status, 400, "{query}: {}", answer.text);
        contains(&answer.text, "success")?;
        Ok(items(&answer.json()["data"]["result"]).map(|series| text(&series["value"][1]).to_owned()).collect())
    }

    #[track_caller]
    fn await_value(&self, query: &str, expected: usize) {
        eventually(|| same(&self.values(query)?, &[expected.to_string()]).map_err(|error| format!("{query}: {error}")));
    }

    #[track_caller]
    pub fn await_data(&self, query: &str) {
        eventually(|| {
            self.values(query)?.iter().any(|value| value != "NaN").then_some(()).ok_or(format!("no data: {query}"))
        });
    }

    /// The sample has 9 good rows, one of them late, and 2 bad. The feed has 6 countries: for each of 24 hours, for now,
    /// and for two hours ago; and one bad row.
    pub fn await_figures_of_the_sample_and_one_round_of_feed(&self) {
        let rows = 9 + 6 * 26;
        for (query, expected) in [
            (r#"sum(tidemark_ingest_rows_total{outcome="accepted"})"#, rows),
            (r#"sum(tidemark_rejected_rows_total{reason="rule"})"#, 2),
            (r#"sum(tidemark_rejected_rows_total{reason="required"})"#, 1),
            ("sum(tidemark_window_input_rows_total)", rows),
            (r#"sum(tidemark_window_input_rows_total{outcome="amended"}) >= bool 7"#, 1),
            (r#"sum(tidemark_consumed_rows_total{consumer="covid.cases.lake"})"#, rows),
            (r#"sum(tidemark_lake_rows{table="cases"})"#, rows),
            (r#"sum(tidemark_http_requests_total{route="/covid-data", status="200"})"#, 2),
            // The sample, at the console and again at ingest.
            (r#"sum(tidemark_http_requests_total{route="/v1/ingest/{pipeline}/{stream}", status="200"})"#, 2),
            (
                r#"sum(tidemark_end_to_end_latency_seconds_count{consumer="covid.covid_processed.postgres"}) > bool 0"#,
                1,
            ),
            ("max(tidemark_consumer_lag_offsets)", 0),
            ("sum(tidemark_open_windows) >= bool 6", 1),
            (
                "abs(time() - 300 - max(tidemark_watermark_timestamp_seconds) - min(tidemark_event_lag_seconds)) < bool 20",
                1,
            ),
            ("max(count by (partition) (tidemark_open_windows))", 1),
        ] {
            self.await_value(query, expected);
        }
    }

    /// promtool's tests make up their series, so they cannot tell whether a name is right.
    pub fn assert_knows_every_metric_in(&self, rules: &str) {
        let selectors = Regex::new(r"tidemark_\w+(\{[^}]*\})?").unwrap();
        // The example has no source and no outlet. `sources::url` and `notify` read these from pipelines that have.
        let elsewhere = ["tidemark_source_up", "tidemark_outlet_up"];
        for selector in selectors.find_iter(rules).filter(|selector| !elsewhere.contains(&selector.as_str())) {
            self.await_data(selector.as_str());
        }
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        self.child.wait().unwrap();
    }
}

pub fn lint_metrics(process: &Process) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, process.get("/metrics").text).unwrap();
    Ran::of(Command::new("promtool").args(["check", "metrics"]).stdin(file.reopen().unwrap())).lines();
    let (documented, served) = (read("docs/monitoring.md"), fs::read_to_string(&file).unwrap());
    for name in served.lines().filter_map(|line| line.strip_prefix("# TYPE tidemark_")?.split(' ').next()) {
        assert!(documented.contains(&format!("`{name}`")), "docs/monitoring.md lacks {name}");
    }
}

/// The URL with which the provisioned data source would connect.
pub fn grafana_login(secrets: &Path, address: &str) -> String {
    let source = &yaml("monitoring/grafana/provisioning/datasources/tidemark.yml")["datasources"][1];
    let secret = text(&source["secureJsonData"]["password"])
        .strip_prefix("$__file{/run/secrets/")
        .unwrap()
        .trim_end_matches('}');
    format!(
        "postgresql://{}:{}@{address}/{}",
        text(&source["user"]),
        read(secrets.join(secret)),
        text(&source["jsonData"]["database"])
    )
}

pub fn await_data_in_every_panel(prometheus: &Prometheus, database: &str) {
    let sources = yaml("monitoring/grafana/provisioning/datasources/tidemark.yml");
    let time_filter = Regex::new(r"\$__timeFilter\((\w+)\)").unwrap();
    let mut queries = 0;
    for file in fs::read_dir(repository().join("monitoring/grafana/dashboards")).unwrap() {
        let dashboard: Value = serde_json::from_str(&read(file.unwrap().path())).unwrap();
        let shown =
            format!("$1 BETWEEN now() - interval '{}' AND now()", &text(&dashboard["time"]["from"])["now-".len()..]);
        for panel in items(&dashboard["panels"]) {
            let source =
                items(&sources["datasources"]).find(|source| source["uid"] == panel["datasource"]["uid"]).unwrap();
            assert_eq!(source["type"], panel["datasource"]["type"]);
            for target in items(&panel["targets"]).inspect(|_| queries += 1) {
                if source["type"] == "prometheus" {
                    prometheus.await_data(
                        &text(&target["expr"]).replace("$__rate_interval", "10m").replace("$pipeline", "covid"),
                    );
                    continue;
                }
                let sql = time_filter
                    .replace_all(text(&target["rawSql"]), &shown)
                    .replace("${pipeline:sqlstring}", "'covid'");
                let has_data = |rows: Vec<String>| rows.iter().any(|row| !["", "0"].contains(&row.as_str()));
                eventually(|| has_data(postgres(database, &sql).unwrap()).then_some(()).ok_or(&sql));
            }
        }
    }
    assert!(queries > 30);
    contains(&postgres(database, "DELETE FROM covid.covid_processed").unwrap_err(), "permission denied").unwrap();
}

#[test]
fn every_alert_has_a_passing_test_and_a_runbook_entry() {
    tool("promtool", &["check", "config", "monitoring/prometheus/prometheus.yml"]);
    tool("promtool", &["test", "rules", "monitoring/prometheus/rules.test.yml"]);
    let (rules, tests) = (yaml("monitoring/prometheus/rules.yml"), yaml("monitoring/prometheus/rules.test.yml"));
    let checks: Vec<_> = items(&tests["tests"]).flat_map(|test| items(&test["alert_rule_test"])).collect();
    for rule in items(&rules["groups"][0]["rules"]) {
        let name = text(&rule["alert"]);
        let mut fired =
            checks.iter().filter(|check| check["alertname"] == name).flat_map(|check| items(&check["exp_alerts"]));
        assert!(fired.any(|alert| alert["exp_labels"]["severity"] == rule["labels"]["severity"]), "{name}");
        assert_eq!(rule["annotations"]["runbook"], format!("docs/runbook.md#{}", name.to_lowercase()));
        assert!(read("docs/runbook.md").contains(&format!("\n## {name}\n")), "{name}");
    }
}

#[test]
fn alerts_are_routed_by_severity() {
    let config = "monitoring/alertmanager/alertmanager.yml";
    tool("amtool", &["check-config", config]);
    let receivers = |severity| {
        tool("amtool", &["config", "routes", "test", "--config.file", config, &format!("severity={severity}")])
    };
    assert_eq!(["critical", "warning", "info"].map(receivers), ["pagerduty,slack,email", "slack,email", "email"]);
}
