//! A numbered folder of `tests/releases`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::harness::{Deployment, Process, Ran, repository};

/// The input files that the release has loaded.
pub const BEFORE: &str = "before";
/// Those that today's binary adds: late rows, rows for open windows, and new ones.
pub const AFTER: &str = "after";

pub struct Release {
    folder: PathBuf,
}

/// A file that is named like `02-orders.csv`.
pub struct Input {
    pub name: String,
    pub stream: String,
    pub path: PathBuf,
}

impl Release {
    pub fn all() -> Vec<Self> {
        let folders = (1..).map(|number: u32| repository().join("tests/releases").join(number.to_string()));
        let releases: Vec<_> = folders.take_while(|folder| folder.is_dir()).map(|folder| Self { folder }).collect();
        assert!(!releases.is_empty(), "tests/releases/1 is missing");
        releases
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.join(file)
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap()
    }

    pub fn input(&self, phase: &str, name: &str) -> Input {
        let stream = name.split(['-', '.']).nth(1).unwrap();
        Input { name: name.to_owned(), stream: stream.to_owned(), path: self.path(phase).join(name) }
    }

    /// In the order in which they are loaded.
    pub fn inputs(&self, phase: &str) -> Vec<Input> {
        let entries = fs::read_dir(self.path(phase)).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names.iter().map(|name| self.input(phase, name)).collect()
    }

    /// Compares the lake, and the stores that `flags` name, with DuckDB's batch SQL over all the input files.
    pub fn compare(&self, lake: &Path, flags: &[&str]) -> Result<(), Ran> {
        let mut command = script("compare.py");
        command.arg(&self.folder).args([BEFORE, AFTER]).arg("--lake").arg(lake).args(flags);
        let ran = Ran::of(&mut command);
        if ran.code == Some(0) { Ok(()) } else { Err(ran) }
    }
}

impl Input {
    /// Under its name, which is also its idempotency key. Returns the receipt.
    #[track_caller]
    pub fn post(&self, up: &Process, query: &str) -> Value {
        let headers = [("X-File-Name", self.name.as_str()), ("Idempotency-Key", self.name.as_str())];
        let route = format!("/v1/ingest/shop/{}{query}", self.stream);
        up.post_with(&route, &headers, fs::read(&self.path).unwrap()).receipt()
    }
}

pub fn script(name: &str) -> Command {
    let mut command = Command::new("python3");
    command.arg(repository().join("tests/releases").join(name));
    command
}

/// How the scripts are told of a deployment's Kafka and Postgres.
pub fn server_flags(deployment: &Deployment) -> [&str; 5] {
    let brokers = deployment.servers.brokers.as_str();
    ["--topics", brokers, deployment.prefix.as_str(), "--postgres", deployment.postgres_url.as_str()]
}

/// `answers` is a file of commands that ask a learner, each with what the release's own binary answered.
pub fn assert_learners_answer_as_before(answers: &Path, run: impl Fn(&[&str]) -> Ran) {
    let frozen: Vec<Value> = serde_json::from_slice(&fs::read(answers).unwrap()).unwrap();
    for asked in frozen {
        let arguments: Vec<_> = asked["arguments"].as_array().unwrap().iter().map(|it| it.as_str().unwrap()).collect();
        let answer: Value = serde_json::from_str(&run(&arguments).lines().join("\n")).unwrap();
        assert!(includes(&answer, &asked["answer"]), "{arguments:?} gave {answer}, and not {}", asked["answer"]);
    }
}

/// Objects may have gained members, and the last digits of a number may depend on the machine.
fn includes(found: &Value, frozen: &Value) -> bool {
    match (found, frozen) {
        (Value::Object(found), Value::Object(frozen)) => {
            frozen.iter().all(|(key, member)| found.get(key).is_some_and(|found| includes(found, member)))
        }
        (Value::Array(found), Value::Array(frozen)) => {
            found.len() == frozen.len() && found.iter().zip(frozen).all(|(found, frozen)| includes(found, frozen))
        }
        (Value::Number(found), Value::Number(frozen)) => {
            (found.as_f64().unwrap() - frozen.as_f64().unwrap()).abs() < 1e-6
        }
        _ => found == frozen,
    }
}
