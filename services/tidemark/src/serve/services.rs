//! Creates the topics, and starts the services of a process on Kafka, Postgres and the lake.

use std::time::Duration;

use anyhow::Result;
use tidemark_config::Pipeline;
use tidemark_kafka::{ChangedWindows, Cluster, Subscription, topics_of};
use tidemark_postgres::Database;
use tidemark_processor::Processor;
use tidemark_registrar::Registrar;
use tidemark_schema::Topology;
use tidemark_workers::Worker;
use tracing::warn;

use super::{Process, Role, START_UP};
use crate::instance::Consumer;

const RETRY_EVERY: Duration = Duration::from_secs(1);

pub struct Services<'a> {
    pub(super) process: &'a Process,
    pub cluster: Cluster,
    pub database: Option<Database>,
}

impl Services<'_> {
    /// Waits for Kafka as long as it takes, then starts the workers. Returns what they consume.
    pub async fn start(&self) -> Result<Vec<Consumer>> {
        let topologies = Vec::from_iter(self.process.pipelines.iter().map(Pipeline::topology));
        self.provision(&topologies).await?;
        let Process { role, args, pipelines, data, instance, workers, ingest, .. } = self.process;
        let cluster = &self.cluster;
        let member = &instance.member;
        tidemark_state::set_memory_budget(args.budget.state_memory);
        cluster.watch(workers, Worker::waiting);
        cluster.watch_topics(topics_of(&topologies), workers);
        if let Some(ingest) = ingest {
            ingest.start(cluster, self.database.clone(), member, workers)?;
        }
        let mut subscriptions = Vec::new();
        for pipeline in pipelines.iter() {
            if role.runs(Role::Processor) {
                let processor = Processor {
                    cluster: cluster.clone(),
                    lake: data.lake()?,
                    member: member.clone(),
                    lake_commit_every: args.lake_commit,
                    budget: args.budget.window_memory,
                };
                subscriptions.extend(processor.start(pipeline, workers));
            }
            let Some(database) = &self.database else { continue };
            if role.runs(Role::Sink) {
                subscriptions.extend(tidemark_sink::start(pipeline, cluster, database, member, workers));
            }
            if role.runs(Role::Registrar) {
                let registrar = Registrar {
                    cluster: cluster.clone(),
                    database: database.clone(),
                    lake: data.lake()?,
                    member: member.clone(),
                    hive: args.hive.clone(),
                    keep_loads: args.keep_loads.into(),
                };
                subscriptions.extend(registrar.start(pipeline, workers));
            }
        }
        cluster.report_lag(subscriptions.clone(), workers);
        let consumer = |Subscription { group, table, .. }| Consumer { group, topic: table.topic.name.clone() };
        Ok(subscriptions.into_iter().map(consumer).collect())
    }

    /// Whichever service starts first creates all the topics, so the order in which they start does not matter.
    async fn provision(&self, topologies: &[Topology]) -> Result<()> {
        let health = &self.process.health;
        loop {
            let cluster = self.cluster.clone();
            let topologies = topologies.to_vec();
            let attempt = tokio::task::spawn_blocking(move || cluster.provision(&topologies, ChangedWindows::Refuse));
            match attempt.await? {
                Err(error) if error.is_transient() => {
                    if health.waiting(START_UP, &error.to_string()) {
                        warn!("waiting: {error}");
                    }
                    tokio::time::sleep(RETRY_EVERY).await;
                }
                outcome => return Ok(outcome?),
            }
        }
    }
}
