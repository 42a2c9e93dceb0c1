//! How a command finds the servers and pipelines of a data folder: from its flags, or else from the folder's processes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use tidemark_config::{Pipeline, Product};
use tidemark_kafka::Cluster;
use tidemark_postgres::{Client, Database};
use tidemark_types::nearest;

use crate::cli::{KafkaArgs, PlaceArgs, PostgresArgs};
use crate::instance;

pub fn cluster(flags: &KafkaArgs, data: &Path) -> Result<Cluster> {
    let running = instance::running(data);
    let card = running.iter().find(|card| {
        card.kafka.is_some() && flags.brokers.as_ref().is_none_or(|named| card.kafka.as_ref() == Some(named))
    });
    let brokers = flags.brokers.as_ref().or(card.and_then(|card| card.kafka.as_ref()));
    let brokers = brokers.with_context(|| {
        format!(
            "nothing is running in {}; start `tidemark up`, or name a folder with --data or brokers with --kafka",
            data.display()
        )
    })?;
    let security = card.map_or(flags.security.clone(), |card| flags.security.or(&card.kafka_security));
    Ok(Cluster::new(security.brokers(brokers)?, &topic_prefix(flags, data))?)
}

pub fn topic_prefix(flags: &KafkaArgs, data: &Path) -> String {
    flags.topic_prefix.clone().unwrap_or_else(|| remembered_prefix(data))
}

pub fn remembered_prefix(data: &Path) -> String {
    instance::remembered(data).into_iter().map(|card| card.topic_prefix).find(|it| !it.is_empty()).unwrap_or_default()
}

pub async fn postgres(flags: &PostgresArgs, data: &Path) -> Result<Option<Client>> {
    let connect = async |url: &str, password_file: Option<PathBuf>| {
        url.parse::<Database>()?.with_password_file(flags.password_file.clone().or(password_file)).connect().await
    };
    if let Some(url) = &flags.url {
        return Ok(Some(connect(url, None).await?));
    }
    let mut cards = instance::running(data).into_iter();
    let Some((url, file)) = cards.find_map(|card| Some((card.postgres?, card.postgres_password_file))) else {
        return Ok(None);
    };
    // The folder never holds a password.
    Ok(Some(connect(&url, file).await.context("name the database, with its password, in --postgres")?))
}

/// The pipeline of that name which a process in the folder was last started with.
pub fn pipeline(name: &str, data: &Path) -> Result<Pipeline> {
    Ok(Pipeline::load(&pipeline_path(name, data)?)?)
}

pub fn pipeline_by_name_or_path(given: &Path, data: &Path) -> Result<Pipeline> {
    let by_name = given.to_str().filter(|name| !name.contains(['/', '.'])).and_then(|name| pipeline(name, data).ok());
    Ok(by_name.map_or_else(|| Pipeline::load(given), Ok)?)
}

/// The pipeline of `PIPELINE.TABLE`.
pub fn owner(table: &str, place: &PlaceArgs) -> Result<Pipeline> {
    let (owner, _) = table.split_once('.').context("name a table like PIPELINE.TABLE")?;
    place.pipeline.as_ref().map_or_else(|| pipeline(owner, &place.data.path), |file| Ok(Pipeline::load(file)?))
}

pub fn lake_table(name: &str, place: &PlaceArgs) -> Result<(Pipeline, Arc<Product>)> {
    let pipeline = owner(name, place)?;
    let names: Vec<_> = pipeline.lake_products().map(|it| it.table.to_string()).collect();
    let found = pipeline.lake_products().find(|it| it.table.to_string() == name).cloned();
    let found = found.with_context(|| {
        format!("the lake has no table `{name}`; {}", nearest(name, names.iter().map(String::as_str)))
    })?;
    Ok((pipeline, found))
}

pub fn pipeline_path(name: &str, data: &Path) -> Result<PathBuf> {
    let path = instance::remembered(data).into_iter().find_map(|mut card| card.pipelines.remove(name));
    path.with_context(|| format!("no pipeline `{name}` has run in {}; name its file with --pipeline", data.display()))
}
