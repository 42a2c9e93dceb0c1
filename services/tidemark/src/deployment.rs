//! How a command finds the servers and pipelines of a data folder: from its flags, or else from what the folder's
//! processes have published about themselves (see [`instance`]).

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use tidemark_config::{Pipeline, Product};
use tidemark_kafka::Cluster;
use tidemark_postgres::{Client, Database};
use tidemark_types::nearest;

use crate::cli::{KafkaArgs, PipelineLocationArgs, PostgresArgs};
use crate::instance;

/// The Kafka cluster that the flags name, or else the one that a running process uses. If a running process uses these
/// brokers, its TLS and login settings are the defaults.
pub fn cluster(flags: &KafkaArgs, data: &Path) -> Result<Cluster> {
    let running = instance::running(data);
    let info = running.iter().find(|info| match &flags.brokers {
        Some(named) => info.kafka.as_ref() == Some(named),
        None => info.kafka.is_some(),
    });
    let brokers = flags.brokers.as_ref().or(info.and_then(|info| info.kafka.as_ref()));
    let brokers = brokers.with_context(|| {
        format!(
            "nothing is running in {}; start `tidemark up`, or name a folder with --data or brokers with --kafka",
            data.display()
        )
    })?;
    let security = match info {
        Some(info) => flags.security.or(&info.kafka_security),
        None => flags.security.clone(),
    };
    Ok(Cluster::new(security.brokers(brokers)?, &topic_prefix(flags, data))?)
}

pub fn topic_prefix(flags: &KafkaArgs, data: &Path) -> String {
    flags.topic_prefix.clone().unwrap_or_else(|| recorded_topic_prefix(data))
}

/// The topic prefix that a process of the folder, running or ended, was started with.
pub fn recorded_topic_prefix(data: &Path) -> String {
    let mut prefixes = instance::running_or_ended(data).into_iter().map(|info| info.topic_prefix);
    prefixes.find(|prefix| !prefix.is_empty()).unwrap_or_default()
}

/// Connects to the database that the flags name, or else to that of a running process. `None` if there is neither.
pub async fn postgres(flags: &PostgresArgs, data: &Path) -> Result<Option<Client>> {
    let connect = async |url: &str, password_file: Option<PathBuf>| {
        let password_file = flags.password_file.clone().or(password_file);
        url.parse::<Database>()?.with_password_file(password_file).connect().await
    };
    if let Some(url) = &flags.url {
        return Ok(Some(connect(url, None).await?));
    }
    let mut infos = instance::running(data).into_iter();
    let Some((url, file)) = infos.find_map(|info| Some((info.postgres?, info.postgres_password_file))) else {
        return Ok(None);
    };
    // A process publishes its URL without the password, so this fails if the password was only in that URL.
    Ok(Some(connect(&url, file).await.context("name the database, with its password, in --postgres")?))
}

/// The pipeline of that name which a process in the folder was last started with.
pub fn pipeline(name: &str, data: &Path) -> Result<Pipeline> {
    Ok(Pipeline::load(&pipeline_path(name, data)?)?)
}

/// A bare word is first tried as the name of a pipeline that has run in the folder. Anything else is a path.
pub fn pipeline_by_name_or_path(given: &Path, data: &Path) -> Result<Pipeline> {
    if let Some(name) = given.to_str()
        && !name.contains(['/', '.'])
        && let Ok(by_name) = pipeline(name, data)
    {
        return Ok(by_name);
    }
    Ok(Pipeline::load(given)?)
}

/// The pipeline of `PIPELINE.TABLE`.
pub fn pipeline_of_table(table: &str, location: &PipelineLocationArgs) -> Result<Pipeline> {
    let (name, _) = table.split_once('.').context("name a table like PIPELINE.TABLE")?;
    match &location.pipeline {
        Some(file) => Ok(Pipeline::load(file)?),
        None => pipeline(name, &location.data.path),
    }
}

/// Finds the lake table `PIPELINE.TABLE`, and returns it with its pipeline.
pub fn lake_table(name: &str, location: &PipelineLocationArgs) -> Result<(Pipeline, Arc<Product>)> {
    let pipeline = pipeline_of_table(name, location)?;
    let names: Vec<_> = pipeline.lake_products().map(|product| product.table.to_string()).collect();
    let found = pipeline.lake_products().find(|product| product.table.to_string() == name).cloned();
    let found = found.with_context(|| {
        format!("the lake has no table `{name}`; {}", nearest(name, names.iter().map(String::as_str)))
    })?;
    Ok((pipeline, found))
}

pub fn pipeline_path(name: &str, data: &Path) -> Result<PathBuf> {
    let path = instance::running_or_ended(data).into_iter().find_map(|mut info| info.pipelines.remove(name));
    path.with_context(|| format!("no pipeline `{name}` has run in {}; name its file with --pipeline", data.display()))
}
