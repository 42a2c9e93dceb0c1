//! Writing to Kafka, which always happens in a transaction.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use parking_lot::Mutex;
use rdkafka::Message as _;
use rdkafka::error::{KafkaError as ClientError, RDKafkaErrorCode as Code};
use rdkafka::message::{DeliveryResult, Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer, ProducerContext};
use tidemark_failpoint as failpoint;
use tidemark_formats::{Encoder, Message};
use tidemark_types::Timestamp;

use crate::clients::{self, log_quietly};
use crate::cluster::PATIENCE;
use crate::outbox::{self, Outbox};
use crate::round::Round;
use crate::{Cluster, KafkaError};

const SENDING: &str = "sending messages";
pub(crate) const ARRIVED_HEADER: &str = "tidemark-arrived";
/// For fewer, the batch call is not worth setting up.
const MANY_MESSAGES: usize = 16;
const MESSAGES_PER_CALL: usize = 4096;
const DRAIN_STEP: Duration = Duration::from_millis(1);

/// Messages for one topic.
#[derive(Clone)]
pub struct Outgoing {
    /// Without the deployment's prefix.
    pub topic: String,
    pub messages: Vec<Message>,
    /// When the oldest row behind them reached ingest, if they do not say so themselves. It goes in a header of the
    /// first message, for measuring latency.
    pub arrived: Option<Timestamp>,
}

impl Outgoing {
    pub fn new(topic: &str, messages: Vec<Message>) -> Self {
        Self { topic: topic.to_owned(), messages, arrived: None }
    }

    /// Rows of the encoder's table, for that table's topic.
    pub fn encode(encoder: &Encoder, rows: &RecordBatch) -> Result<Self, ArrowError> {
        Ok(Self::new(&encoder.table().topic.name, encoder.encode(rows)?))
    }
}

/// The one live producer of a transactional id. After any error it is spent: fence again.
pub struct TransactionalProducer {
    cluster: Cluster,
    producer: BaseProducer<Deliveries>,
}

/// The opaque value of a record whose offset the sender wants to know.
pub(crate) const TRACKED: usize = 1;

pub(crate) type Sendable<'a> = BaseRecord<'a, [u8], [u8], usize>;

#[derive(Default)]
struct Deliveries {
    tracked_offset: Mutex<Option<i64>>,
    /// The first, with its topic.
    failure: Mutex<Option<(ClientError, String)>>,
}

log_quietly!(Deliveries);

impl ProducerContext for Deliveries {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, opaque: usize) {
        match result {
            Ok(message) if opaque == TRACKED => *self.tracked_offset.lock() = Some(message.offset()),
            Ok(_) => {}
            Err((error, message)) => {
                self.failure.lock().get_or_insert_with(|| (error.clone(), message.topic().to_owned()));
            }
        }
    }
}

impl TransactionalProducer {
    /// Takes over a transactional id. When this returns, its last holder's transaction has ended one way or the
    /// other, and that holder can commit nothing more.
    pub fn fence(cluster: &Cluster, id: &str) -> Result<Self, KafkaError> {
        let id = cluster.name(id);
        let failed = |error| cluster.client_error("starting a producer", &format!("the transactional id {id}"), &error);
        let producer: BaseProducer<_> =
            clients::producer(&cluster.brokers, &id).create_with_context(Deliveries::default()).map_err(&failed)?;
        // Connects at once; left to itself, `init_transactions` notices the connection only on a slow timer.
        let topic = cluster.name(crate::registry::TOPIC);
        producer.client().fetch_metadata(Some(&topic), PATIENCE / 2).map_err(&failed)?;
        producer.init_transactions(PATIENCE).map_err(&failed)?;
        Ok(Self { cluster: cluster.clone(), producer })
    }

    /// All of the messages become visible to committed readers, or none.
    pub fn commit<'a>(&mut self, outgoing: impl IntoIterator<Item = &'a Outgoing>) -> Result<(), KafkaError> {
        self.commit_with(outgoing, []).map(drop)
    }

    /// Returns the offset of the [`TRACKED`] one among `records`.
    pub(crate) fn commit_with<'a, 'r>(
        &mut self,
        outgoing: impl IntoIterator<Item = &'a Outgoing>,
        records: impl IntoIterator<Item = Sendable<'r>>,
    ) -> Result<Option<i64>, KafkaError> {
        self.producer.begin_transaction().map_err(|error| self.explain(&error, "a new transaction"))?;
        let round = &mut Round::default();
        for Outgoing { topic, messages, arrived } in outgoing {
            let topic = self.cluster.name(topic);
            let mut headers = arrived.map(|arrived| {
                OwnedHeaders::new().insert(Header { key: ARRIVED_HEADER, value: Some(&arrived.micros().to_string()) })
            });
            let is_batch = messages.len() >= MANY_MESSAGES && messages.iter().all(|it| it.partition.is_some());
            let (single, batch) = messages.split_at(if is_batch { headers.is_some().into() } else { messages.len() });
            for Message { key, value, partition } in single {
                let record = Sendable::with_opaque_to(&topic, 0);
                self.send(
                    round,
                    Sendable {
                        key: key.as_deref(),
                        payload: value.as_deref(),
                        partition: *partition,
                        headers: headers.take(),
                        ..record
                    },
                )?;
            }
            is_batch.then(|| self.send_batch(round, &topic, batch)).transpose()?;
        }
        records.into_iter().try_for_each(|record| self.send(round, record))?;
        // `commit_transaction` would do this too, but in steps of 100 ms.
        self.drain(round)?;
        failpoint::hit("kafka.before-commit");
        self.producer.commit_transaction(PATIENCE).map_err(|cause| KafkaError::InDoubt(cause.to_string()))?;
        failpoint::hit("kafka.after-commit");
        Ok(self.producer.context().tracked_offset.lock().take())
    }

    fn send(&self, round: &mut Round, mut record: Sendable<'_>) -> Result<(), KafkaError> {
        loop {
            if round.admit(record.topic, record.partition, [size(record.key, record.payload)].into_iter()) == 1 {
                match self.producer.send(record) {
                    Ok(()) => return Ok(()),
                    Err((ClientError::MessageProduction(Code::QueueFull), returned)) => record = returned,
                    Err((error, returned)) => return Err(self.refused(&error, returned.topic)),
                }
            }
            self.drain(round)?;
        }
    }

    /// Each message names its partition, and keeps its place among those of the same.
    fn send_batch(&self, round: &mut Round, topic: &str, messages: &[Message]) -> Result<(), KafkaError> {
        let outbox = Outbox::new(&self.producer, topic).map_err(|error| self.refused(&error, topic))?;
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        messages.iter().for_each(|message| shares.entry(message.partition.unwrap_or(0)).or_default().push(message));
        let mut rests = Vec::from_iter(shares.iter().map(|(partition, share)| (*partition, share.as_slice())));
        while !rests.is_empty() {
            let mut is_full = true;
            for (partition, rest) in &mut rests {
                let sizes = rest.iter().take(MESSAGES_PER_CALL).map(|it| size(it.key.as_deref(), it.value.as_deref()));
                let admitted = &rest[..round.admit(topic, Some(*partition), sizes)];
                let queued = outbox.send(*partition, admitted).map_err(|error| self.refused(&error, topic))?;
                (*rest, is_full) = (&rest[queued..], is_full && queued == 0);
            }
            rests.retain(|(_, rest)| !rest.is_empty());
            is_full.then(|| self.drain(round)).transpose()?;
        }
        Ok(())
    }

    /// For an error within a transaction. One that has failed drops its queue, and reports that in place of the cause.
    fn refused(&self, error: &ClientError, topic: &str) -> KafkaError {
        // Beginning a second transaction always fails, and does so with the cause if the first has one.
        let cause = self.producer.begin_transaction().err().map(|cause| self.explain(&cause, topic));
        cause.filter(|cause| !cause.is_transient()).unwrap_or_else(|| self.explain(error, topic))
    }

    fn explain(&self, error: &ClientError, subject: &str) -> KafkaError {
        match error.rdkafka_error_code() {
            Some(Code::PurgeQueue | Code::Fenced | Code::ProducerFenced | Code::InvalidProducerEpoch | Code::Fatal) => {
                KafkaError::Aborted
            }
            _ => self.cluster.client_error(SENDING, subject, error),
        }
    }

    /// Ends a round: sends it, and serves its delivery reports. Gives up when they stop coming.
    fn drain(&self, round: &mut Round) -> Result<(), KafkaError> {
        *round = Round::default();
        let (mut fewest, mut progressed) = (i32::MAX, Instant::now());
        loop {
            self.producer.poll(Duration::ZERO);
            let failure = self.producer.context().failure.lock().take();
            if let Some((error, topic)) = failure {
                return Err(self.refused(&error, &topic));
            }
            match self.producer.in_flight_count() {
                ..=0 => return Ok(()),
                left if left < fewest => (fewest, progressed) = (left, Instant::now()),
                _ if progressed.elapsed() > PATIENCE => return Err(self.cluster.failed(SENDING)("no broker answers")),
                // One that has been at it for long waits for a slow disk, or a broker that is away.
                _ => outbox::hurry(&self.producer, DRAIN_STEP.max(progressed.elapsed() / 8).min(50 * DRAIN_STEP)),
            }
        }
    }
}

fn size(key: Option<&[u8]>, value: Option<&[u8]>) -> usize {
    key.unwrap_or_default().len() + value.unwrap_or_default().len()
}
