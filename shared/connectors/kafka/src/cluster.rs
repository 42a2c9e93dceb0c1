//! The handle on a Kafka cluster: its names, its metadata and offsets, and the wording of its errors.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError as ClientError, RDKafkaErrorCode as Code};
use rdkafka::metadata::Metadata;
use tidemark_kafka_fetch::Address;
use tidemark_workers::{Worker, Workers};

use crate::clients::{self, RefusalRecorder};
use crate::registry::RegistrySnapshot;
use crate::{Brokers, KafkaError, SchemaRegistry, TopicOptions};

/// How long one request, or a step that shows no progress, may take.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(8);

/// A Kafka cluster, and the part of its name space that this deployment uses.
///
/// Public methods take a topic's name without the deployment's prefix. `metadata`, `partition_count`, `leaders` and
/// `offsets` take it with the prefix, as [`Self::name`] gives it.
#[derive(Clone)]
pub struct Cluster {
    pub(crate) brokers: Arc<Brokers>,
    /// The deployment's prefix, which [`Self::name`] puts before each topic, group and transactional id.
    prefix: Arc<str>,
    /// The `group.id` of the consumers that are assigned their partitions by hand. They never join the group, but
    /// brokers still want an ACL for it.
    pub(crate) reader_group: Arc<str>,
    pub(crate) topic_options: Arc<TopicOptions>,
    pub(crate) metadata_client: Arc<BaseConsumer<RefusalRecorder>>,
    /// Why the last check could not reach the cluster, if it could not.
    outage: Arc<Mutex<Option<String>>>,
    /// The [registry](crate::registry), Tidemark's own topic of what is deployed, as it was last read.
    pub(crate) registry_cache: Arc<Mutex<Arc<RegistrySnapshot>>>,
    /// An external registry of Avro schemas, if one is used.
    pub(crate) schema_registry: Option<Arc<SchemaRegistry>>,
}

/// One running copy of a service. It keeps its identity and its folder across restarts.
#[derive(Clone, Debug)]
pub struct Member {
    pub id: String,
    /// For caches, which may be lost at any time.
    pub folder: PathBuf,
}

impl Cluster {
    /// Does not wait for a connection.
    pub fn new(brokers: Brokers, prefix: &str) -> Result<Self, KafkaError> {
        let metadata_client = clients::metadata_client(&brokers)
            .create_with_context(RefusalRecorder::default())
            .map_err(|cause| KafkaError::Client {
                brokers: brokers.to_string(),
                doing: "creating a client",
                cause: cause.to_string(),
            })?;
        Ok(Self {
            brokers: brokers.into(),
            prefix: prefix.into(),
            reader_group: format!("{prefix}{}", clients::READER_GROUP).into(),
            topic_options: Arc::default(),
            metadata_client: Arc::new(metadata_client),
            outage: Arc::default(),
            registry_cache: Arc::default(),
            schema_registry: None,
        })
    }

    pub fn with_topic_options(self, options: TopicOptions) -> Self {
        Self { topic_options: options.into(), ..self }
    }

    /// New Avro schemas are then registered with `registry`, and use the ids that it gives.
    pub fn with_schema_registry(self, registry: Option<SchemaRegistry>) -> Self {
        Self { schema_registry: registry.map(Arc::new), ..self }
    }

    /// The same cluster, for topics that are not this deployment's.
    pub(crate) fn without_prefix(&self) -> Self {
        Self { prefix: "".into(), registry_cache: Arc::default(), ..self.clone() }
    }

    /// The name in Kafka of a topic, group or transactional id.
    pub fn name(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Starts a worker that checks the cluster every second, and calls `report` while no broker answers.
    pub fn watch(&self, workers: &Workers, report: fn(&Worker, &str)) {
        let cluster = self.clone();
        workers.spawn("kafka".to_owned(), move |worker| {
            loop {
                let topic = cluster.name(crate::registry::TOPIC);
                let outage = cluster.metadata(Some(&topic)).err().map(|error| error.to_string());
                cluster.outage.lock().clone_from(&outage);
                match outage {
                    Some(outage) => report(worker, &outage),
                    None => worker.ready(),
                }
                if !worker.pause(Duration::from_secs(1)) {
                    return Ok(());
                }
            }
        });
    }

    /// Why Kafka cannot be used now, if the [watch](Self::watch) has found that it cannot.
    pub fn outage(&self) -> Option<String> {
        self.outage.lock().clone()
    }

    /// The *extent* of each partition of a topic: the range of offsets that it holds now, committed or not.
    pub fn extents(&self, topic: &str) -> Result<Vec<Range<i64>>, KafkaError> {
        let topic = self.name(topic);
        let extent = |partition| self.offsets(&topic, partition).map(|(first, end)| first..end);
        (0..self.partition_count(&topic)?).map(extent).collect()
    }

    /// Returns a function that wraps a cause in a transient error, for `map_err`.
    pub(crate) fn failed<E: Display>(&self, doing: &'static str) -> impl Fn(E) -> KafkaError + use<'_, E> {
        move |cause| KafkaError::Client { brokers: self.brokers.to_string(), doing, cause: cause.to_string() }
    }

    /// The error for a Kafka error code: a refusal with its remedy if no retry can help, else a transient error.
    pub(crate) fn error_for_code(&self, doing: &'static str, code: Code, cause: impl Display) -> KafkaError {
        let remedy = match code {
            Code::TopicAuthorizationFailed
            | Code::GroupAuthorizationFailed
            | Code::ClusterAuthorizationFailed
            | Code::TransactionalIdAuthorizationFailed => {
                "An ACL is missing; `tidemark topics` lists the topics and ACLs that a pipeline needs"
            }
            Code::PolicyViolation | Code::InvalidConfig | Code::InvalidReplicationFactor | Code::InvalidPartitions => {
                "--replicas, --topic-property and a table's `topic` change what Tidemark asks for"
            }
            Code::InvalidTopic => "Choose another --topic-prefix, or another name for the topic",
            Code::MessageSizeTooLarge | Code::MessageBatchTooLarge => {
                "Raise the topic's max.message.bytes, or lower --max-row"
            }
            Code::InvalidTransactionTimeout => "Lower transaction.timeout.ms with --kafka-property",
            _ => return self.failed(doing)(cause),
        };
        let cause = cause.to_string().trim_end_matches('.').to_owned();
        KafkaError::Refused { brokers: self.brokers.to_string(), doing, cause, remedy }
    }

    /// Calls [`Self::error_for_code`] for a client's error about the topic, group or transactional id `name`.
    pub(crate) fn client_error(&self, doing: &'static str, name: &str, error: &ClientError) -> KafkaError {
        let code = error.rdkafka_error_code().unwrap_or(Code::Unknown);
        self.error_for_code(doing, code, format!("{name}: {error}"))
    }

    pub(crate) fn metadata(&self, topic: Option<&str>) -> Result<Metadata, KafkaError> {
        let metadata = self.metadata_client.fetch_metadata(topic, REQUEST_TIMEOUT / 2);
        // librdkafka queues connection errors until the client is polled, and nothing else polls this one. After a
        // failure the poll waits a moment, so that `last_refusal` has the broker's reason.
        while self.metadata_client.poll(Duration::ZERO).is_some()
            || (metadata.is_err() && self.metadata_client.poll(Duration::from_millis(10)).is_some())
        {}
        let mut refusal = self.metadata_client.context().last_refusal.lock();
        if metadata.is_ok() {
            *refusal = None;
        }
        metadata.map_err(|error| {
            let cause = refusal.clone().unwrap_or_else(|| error.to_string());
            self.failed("asking for its topics")(cause)
        })
    }

    pub(crate) fn partition_count(&self, topic: &str) -> Result<i32, KafkaError> {
        const DOING: &str = "looking for a topic";
        let metadata = self.metadata(Some(topic))?;
        let described = metadata.topics().first();
        match described.map(|described| (described.error().map(Code::from), described.partitions().len())) {
            Some((None, count)) => Ok(count as i32),
            None | Some((Some(Code::UnknownTopicOrPartition), _)) => {
                Err(self.failed(DOING)(format!("{topic} is not there")))
            }
            Some((Some(code), _)) => Err(self.error_for_code(DOING, code, format!("{topic}: {code}"))),
        }
    }

    /// The address of each partition's leader. Partitions that have no leader now are left out.
    pub(crate) fn leaders(&self, topic: &str) -> Result<BTreeMap<i32, Address>, KafkaError> {
        let metadata = self.metadata(Some(topic))?;
        let address = |id| {
            let broker = metadata.brokers().iter().find(|broker| broker.id() == id)?;
            Some(Address { host: broker.host().to_owned(), port: broker.port().try_into().ok()? })
        };
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        Ok(partitions.filter_map(|partition| Some((partition.id(), address(partition.leader())?))).collect())
    }

    /// A partition's first offset, and the one after its last, committed or not.
    pub(crate) fn offsets(&self, topic: &str, partition: i32) -> Result<(i64, i64), KafkaError> {
        let offsets = self.metadata_client.fetch_watermarks(topic, partition, REQUEST_TIMEOUT);
        offsets.map_err(|error| self.client_error("asking for a partition's offsets", topic, &error))
    }
}
