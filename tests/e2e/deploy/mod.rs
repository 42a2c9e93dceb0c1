//! The files for Compose and Kubernetes. With no engine or cluster, each is loaded by its own tool, and then every
//! service is started with the arguments and variables that it would get. Only addresses and folders are swapped.

mod compose;
mod kubernetes;
mod monitoring;
mod packages;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use regex::{Captures, Regex};
use serde_json::Value;

use crate::harness::{Process, Ran, contains, eventually, example, lake_by_log, postgres, repository, same, tidemark};

const SERVICES: [&str; 6] = ["ingest", "processor", "sink", "registrar", "analytics", "console"];

/// What a container would be started with.
#[derive(Clone, Default)]
struct Container {
    arguments: Vec<String>,
    variables: BTreeMap<String, String>,
    /// Its mount points and the addresses that it knows, each with what stands in for it here.
    swaps: BTreeMap<String, String>,
}

impl Container {
    fn mount(&mut self, point: &str, source: &Path) {
        self.swaps.insert(point.to_owned(), source.to_str().unwrap().to_owned());
    }

    fn swapped(&self, text: &str) -> String {
        let known = self.swaps.keys().rev().map(|from| regex::escape(from)).collect::<Vec<_>>().join("|");
        let is_path = Regex::new("(^|=)/").unwrap();
        assert!(
            !is_path.is_match(&Regex::new(&known).unwrap().replace_all(text, "_")),
            "nothing is mounted for {text}"
        );
        Regex::new(&known).unwrap().replace_all(text, |found: &Captures<'_>| self.swaps[&found[0]].clone()).into_owned()
    }

    /// `tidemark ARGUMENTS`, as `docker compose exec` or `kubectl exec` would run it.
    fn exec(&self, folder: &Path, arguments: &[&str]) -> Command {
        let mut command = tidemark(folder, &[]);
        command.args(arguments.iter().map(|argument| self.swapped(argument)));
        command.envs(self.variables.iter().map(|(name, value)| (name, self.swapped(value))));
        command
    }

    fn start(&self, folder: &Path) -> Process {
        // The port is swapped for one on loopback, where a key would not be asked for.
        assert_eq!(self.variables["TIDEMARK_LISTEN"], "0.0.0.0:8080");
        assert!(self.variables.contains_key("TIDEMARK_KEYS"));
        Process::spawn(self.exec(folder, &self.arguments.iter().map(String::as_str).collect::<Vec<_>>()))
    }
}

/// Ingest comes first. The console is told where it is, so it waits for that address.
fn start_all<const N: usize>(containers: &[Container; N], folder: &Path) -> [Process; N] {
    let mut ingest = None;
    let start = |container: &Container| {
        let mut container = container.clone();
        container.swaps.extend(ingest.clone().map(|http| (container.variables["TIDEMARK_INGEST"].clone(), http)));
        let process = container.start(folder);
        ingest.get_or_insert_with(|| process.http.clone());
        process
    };
    containers.each_ref().map(start).map(Process::ready)
}

/// The output of a tool that must succeed, run in the repository.
#[track_caller]
fn tool(program: &str, arguments: &[&str]) -> String {
    Ran::of(Command::new(program).args(arguments).current_dir(repository())).lines().join("\n")
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn make_secrets(folder: &Path) -> PathBuf {
    tool("scripts/secrets", &[folder.join("secrets").to_str().unwrap()]);
    folder.join("secrets")
}

/// Posts the COVID sample by way of the console, and finds its windows in Postgres, the lake and the catalog, and its
/// model and its watermark in the console.
fn main_job(processes: &[Process], secrets: &Path, database: &str, lake: &Path) {
    let [ingest, .., console] = processes else { panic!("there are too few services") };
    ingest.post("/covid-data", "").assert_problem(401, "required");
    let key = read(secrets.join("admin-key"));
    console.post_with("/v1/ingest/covid/cases", &[("X-API-Key", &key)], example("covid/sample.csv")).receipt();
    let figures =
        |from| format!("SELECT count(*), sum(hourly_confirmed) FROM {from} WHERE window_start < '2025-06-01'");
    eventually(|| same(&postgres(database, &figures("covid.covid_processed"))?, &["7,36613"]));
    let registered =
        "SELECT sum(row_count) FROM tidemark.partitions WHERE table_name = 'covid_processed' AND partition < '2025-06'";
    eventually(|| same(&postgres(database, registered)?, &["7"]));
    assert_eq!(lake_by_log(&lake.join("covid/covid_processed"), &figures("t")), ["7,36613"]);
    let daily =
        r#"{"sql": "SELECT sum(confirmed) AS n FROM covid.covid_daily WHERE day < '2025-06-01'", "format": "csv"}"#;
    eventually(|| same(&[console.post_with("/v1/query", &[("X-API-Key", &key)], daily).text], &["n\n36613\n"]));
    let status = || console.get_with("/console/api/covid/status", &[("X-API-Key", &key)]).text;
    eventually(|| contains(&status(), "\"2025-05-14T09:25:00Z\"]"));
    assert!(!status().contains("not known"), "{}", status());
}
