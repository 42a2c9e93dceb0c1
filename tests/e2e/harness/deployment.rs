use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::readers::python;
use super::{Process, Ran, Servers, eventually, postgres, same, tidemark};

/// One pipeline with a folder, a topic prefix and a database of its own.
pub struct Deployment {
    pub servers: Arc<Servers>,
    pub prefix: String,
    pub postgres_url: String,
    folder: TempDir,
}

impl Deployment {
    pub fn new(pipeline: &str) -> Self {
        Self::on(Servers::shared(), pipeline)
    }

    pub fn on(servers: Arc<Servers>, pipeline: &str) -> Self {
        let name = format!("t{}", uuid::Uuid::new_v4().as_fields().0);
        postgres(&servers.postgres_url, &format!("CREATE DATABASE {name}")).unwrap();
        let postgres_url = format!("{}/{name}", servers.postgres_url.rsplit_once('/').unwrap().0);
        let deployment =
            Self { servers, prefix: format!("{name}."), postgres_url, folder: tempfile::tempdir().unwrap() };
        deployment.write_pipeline(pipeline);
        deployment
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn write_pipeline(&self, text: &str) {
        std::fs::write(self.folder().join("pipeline.yaml"), text).unwrap();
    }

    /// Any subcommand, pointed at this deployment through the environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = tidemark(self.folder(), arguments);
        command.envs([
            ("TIDEMARK_KAFKA", self.servers.brokers.as_str()),
            ("TIDEMARK_POSTGRES", &self.postgres_url),
            ("TIDEMARK_TOPIC_PREFIX", &self.prefix),
            ("TIDEMARK_LAKE_COMMIT", "1s"),
        ]);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    /// Starts `up` or one service, and waits until it is ready.
    pub fn start(&self, role: &str, flags: &[&str]) -> Process {
        self.spawn(role, flags).ready()
    }

    /// The same without waiting.
    pub fn spawn(&self, role: &str, flags: &[&str]) -> Process {
        Process::spawn(self.command(&[&[role, "pipeline.yaml"], flags].concat()))
    }

    /// The folder of `pipeline.table`.
    pub fn table(&self, name: &str) -> PathBuf {
        self.folder().join("tidemark-data/lake").join(name.replace('.', "/"))
    }

    /// DuckDB SQL over `topic`: every committed message, as `partition`, `offset`, `key` and `value`.
    pub fn topic(&self, name: &str, sql: &str) -> Vec<String> {
        python(&[sql, "--topic", &self.servers.brokers, &format!("{}{name}", self.prefix)]).lines()
    }

    /// DuckDB SQL over `t`: the newest row of each key in a window's topic. `columns` has their DuckDB types.
    pub fn newest_in_topic(&self, name: &str, columns: &serde_json::Value, sql: &str) -> Vec<String> {
        let newest = "SELECT arg_max_null(value, \"offset\") AS value FROM topic GROUP BY key";
        let rows =
            format!("SELECT unnest(from_json(decode(value), '{columns}')) FROM ({newest}) WHERE value IS NOT NULL");
        self.topic(name, &format!("WITH t AS ({rows}) {sql}"))
    }

    pub fn postgres(&self, sql: &str) -> Result<Vec<String>, String> {
        postgres(&self.postgres_url, sql)
    }

    #[track_caller]
    pub fn await_postgres(&self, sql: &str, expected: &[impl AsRef<str>]) {
        eventually(|| same(&self.postgres(sql)?, expected));
    }

    /// Waits until an audit finds no difference, and returns its ledger.
    #[track_caller]
    pub fn await_balance(&self) -> String {
        eventually(|| match self.run(&["audit", ".", "--wait", "20s"]) {
            ran if ran.code == Some(0) => Ok(ran.out),
            ran => Err(ran),
        })
    }

    /// The Parquet files of a table, sorted.
    pub fn files(&self, table: &str) -> Vec<PathBuf> {
        let list = |folder: PathBuf| std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        let partitions =
            list(self.table(table)).filter(|folder| folder.file_name().unwrap().to_str().unwrap().contains('='));
        let mut files: Vec<_> = partitions.flat_map(list).filter(|file| !file.ends_with("_SUCCESS")).collect();
        files.sort();
        files
    }

    /// Waits until `tidemark query` gives these rows.
    #[track_caller]
    pub fn await_lake(&self, sql: &str, expected: &[impl AsRef<str>]) {
        eventually(|| match self.run(&["query", sql, "--format", "csv"]) {
            ran if ran.code == Some(0) => same(&ran.lines()[1..], expected),
            ran => Err(ran.err),
        });
    }
}
