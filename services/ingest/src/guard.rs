//! Watches a pipeline's topics, so that ingest refuses loads once one of them has been recreated or repartitioned.
//! Kafka would take those loads, but their rows might never be read, or be stored twice.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tidemark_config::Pipeline;
use tidemark_kafka::{Cluster, KafkaError};
use tidemark_schema::Topic;
use tidemark_workers::{Failure, Worker, Workers};

const CHECK_INTERVAL: Duration = Duration::from_secs(3);

/// Holds the reason to refuse loads, if there is one. No consumer continues in a stream's topic that was recreated or
/// repartitioned, and a recreated receipts topic has forgotten every idempotency key.
pub struct TopicGuard(Mutex<Option<String>>);

impl TopicGuard {
    pub fn start(pipeline: &Pipeline, cluster: &Cluster, workers: &Workers) -> Arc<Self> {
        let guard = Arc::new(Self(Mutex::new(Some("Tidemark is starting".to_owned()))));
        let shared = Arc::clone(&guard);
        let cluster = cluster.clone();
        let receipts = pipeline.receipts_topic();
        let remedy = format!("`tidemark rebuild {} --partial` accepts that its keys are forgotten", receipts.name);
        let streams = pipeline
            .streams
            .iter()
            .map(|stream| (stream.table.topic.clone(), "start afresh with another --topic-prefix".to_owned()));
        let topics: Vec<_> = streams.chain([(receipts, remedy)]).collect();
        workers.spawn(format!("{}.topics", pipeline.name), move |worker| {
            match shared.watch(&topics, &cluster, worker) {
                // This error's message already says what to do, so the topic's remedy is not added.
                Err((error @ KafkaError::Refused { .. }, _)) => Err(shared.refuse_loads(error.to_string())),
                Err((error, remedy)) if !error.is_transient() => Err(shared.refuse_loads(format!("{error}; {remedy}"))),
                // A transient error restarts the worker, and leaves the last verdict standing.
                outcome => Ok(outcome.map_err(|(error, _)| error)?),
            }
        });
        guard
    }

    pub fn refusal_reason(&self) -> Option<String> {
        self.0.lock().clone()
    }

    /// Records why loads are refused, and returns the reason as the worker's failure.
    fn refuse_loads(&self, reason: String) -> Failure {
        *self.0.lock() = Some(reason.clone());
        reason.into()
    }

    /// Checks the topics until the worker stops. Each topic comes with its remedy, which is returned with its error.
    fn watch<'a>(
        &self,
        topics: &'a [(Topic, String)],
        cluster: &Cluster,
        worker: &Worker,
    ) -> Result<(), (KafkaError, &'a str)> {
        // A topic's id is *pinned*, or recorded, when the topic is first used. A recreated topic has another id.
        let mut pinned_ids = Vec::new();
        for (topic, remedy) in topics {
            pinned_ids.push(cluster.check_pinned(topic).map_err(|error| (error, remedy.as_str()))?);
        }
        *self.0.lock() = None;
        worker.ready();
        while worker.pause(CHECK_INTERVAL) {
            for ((topic, remedy), &id) in topics.iter().zip(&pinned_ids) {
                cluster.check_unchanged(topic, id).map_err(|error| (error, remedy.as_str()))?;
            }
        }
        Ok(())
    }
}
