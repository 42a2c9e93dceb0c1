//! Refusing loads that Kafka would take and nobody could rely on.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tidemark_config::Pipeline;
use tidemark_kafka::{Cluster, KafkaError};
use tidemark_schema::Topic;
use tidemark_workers::{Worker, Workers};

const LOOK_EVERY: Duration = Duration::from_secs(3);

/// Watches a pipeline's topics. No consumer reads on in a stream's topic that was recreated or repartitioned, and a
/// recreated receipts topic has forgotten every key.
pub struct Guard(Mutex<Option<String>>);

impl Guard {
    pub fn start(pipeline: &Pipeline, cluster: &Cluster, workers: &Workers) -> Arc<Self> {
        let guard = Arc::new(Self(Mutex::new(Some("Tidemark is starting".to_owned()))));
        let (receipts, shared, cluster) = (pipeline.receipts_topic(), Arc::clone(&guard), cluster.clone());
        let remedy = format!("`tidemark rebuild {} --partial` accepts that its keys are forgotten", receipts.name);
        let streams = pipeline
            .streams
            .iter()
            .map(|stream| (stream.table.topic.clone(), "start afresh with another --topic-prefix".to_owned()));
        let topics: Vec<_> = streams.chain([(receipts, remedy)]).collect();
        workers.spawn(format!("{}.topics", pipeline.name), move |worker| {
            match shared.watch(&topics, &cluster, worker) {
                Err((error @ KafkaError::Refused { .. }, _)) => {
                    Err(shared.0.lock().insert(error.to_string()).clone().into())
                }
                Err((error, remedy)) if !error.is_transient() => {
                    Err(shared.0.lock().insert(format!("{error}; {remedy}")).clone().into())
                }
                outcome => Ok(outcome.map_err(|(error, _)| error)?),
            }
        });
        guard
    }

    pub fn objection(&self) -> Option<String> {
        self.0.lock().clone()
    }

    fn watch<'a>(
        &self,
        topics: &'a [(Topic, String)],
        cluster: &Cluster,
        worker: &Worker,
    ) -> Result<(), (KafkaError, &'a str)> {
        let pinned =
            topics.iter().map(|(topic, remedy)| cluster.check_pinned(topic).map_err(|error| (error, &**remedy)));
        let pinned = pinned.collect::<Result<Vec<_>, _>>()?;
        *self.0.lock() = None;
        worker.ready();
        while worker.pause(LOOK_EVERY) {
            for ((topic, remedy), &id) in topics.iter().zip(&pinned) {
                cluster.check_unchanged(topic, id).map_err(|error| (error, &**remedy))?;
            }
        }
        Ok(())
    }
}
