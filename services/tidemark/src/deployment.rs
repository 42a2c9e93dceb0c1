//! How a command finds the servers and pipelines of a data folder: from its flags, or else from the folder's processes.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tidemark_kafka::Cluster;
use tidemark_pipeline::Pipeline;
use tidemark_postgres::{Client, Database};

use crate::cli::{KafkaArgs, PostgresArg};
use crate::instance;

pub fn cluster(flags: &KafkaArgs, data: &Path) -> Result<Cluster> {
    let running = instance::running(data);
    let brokers = flags.brokers.as_ref().or(running.iter().find_map(|card| card.kafka.as_ref()));
    let brokers = brokers.with_context(|| {
        format!(
            "nothing is running in {}; start `tidemark up`, or name a folder with --data or brokers with --kafka",
            data.display()
        )
    })?;
    let remembered =
        || instance::remembered(data).into_iter().map(|card| card.topic_prefix).find(|prefix| !prefix.is_empty());
    Ok(Cluster::new(brokers, &flags.topic_prefix.clone().or_else(remembered).unwrap_or_default())?)
}

pub async fn postgres(flag: &PostgresArg, data: &Path) -> Result<Option<Client>> {
    let url = flag.url.clone().or_else(|| instance::running(data).into_iter().find_map(|card| card.postgres));
    let Some(url) = url else { return Ok(None) };
    let connected = url.parse::<Database>()?.connect().await;
    // The folder never holds a password.
    Ok(Some(if flag.url.is_some() {
        connected?
    } else {
        connected.context("name the database, with its password, in --postgres")?
    }))
}

/// The pipeline of that name which a process in the folder was last started with.
pub fn pipeline(name: &str, data: &Path) -> Result<Pipeline> {
    let path = instance::remembered(data).into_iter().find_map(|mut card| card.pipelines.remove(name));
    let path: PathBuf = path.with_context(|| {
        format!("no pipeline `{name}` has run in {}; name its file with --pipeline", data.display())
    })?;
    Ok(Pipeline::load(&path)?)
}
