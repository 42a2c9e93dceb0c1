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
use crate::cluster::REQUEST_TIMEOUT;
use crate::flush_budget::FlushBudget;
use crate::produce_batch::{self, BatchSender};
use crate::{Cluster, KafkaError};

const SENDING: &str = "sending messages";
pub(crate) const ARRIVED_HEADER: &str = "tidemark-arrived";
/// For fewer messages, the batch call is not worth setting up.
const MIN_BATCH_MESSAGES: usize = 16;
const MESSAGES_PER_CALL: usize = 4096;
/// The shortest wait between two looks at the delivery reports.
const FLUSH_STEP: Duration = Duration::from_millis(1);

/// Messages for one topic.
#[derive(Clone)]
pub struct Outgoing {
    /// Without the deployment's prefix.
    pub topic: String,
    pub messages: Vec<Message>,
    /// When the oldest row that went into these messages reached ingest, if the messages do not have that time
    /// themselves. It goes in a header of the first message, for measuring latency.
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

/// The one live producer of a transactional id. After any error it is unusable: fence again.
pub struct TransactionalProducer {
    cluster: Cluster,
    producer: BaseProducer<DeliveryReports>,
}

/// The opaque value of a record whose offset the sender wants to know.
pub(crate) const TRACKED: usize = 1;

pub(crate) type ProducerRecord<'a> = BaseRecord<'a, [u8], [u8], usize>;

/// What librdkafka has reported about the messages of the open transaction.
#[derive(Default)]
struct DeliveryReports {
    /// The offset that the broker gave the [`TRACKED`] record.
    tracked_offset: Mutex<Option<i64>>,
    /// The first failed delivery, with its topic.
    failure: Mutex<Option<(ClientError, String)>>,
}

log_quietly!(DeliveryReports);

impl ProducerContext for DeliveryReports {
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
        let producer: BaseProducer<_> = clients::producer(&cluster.brokers, &id)
            .create_with_context(DeliveryReports::default())
            .map_err(&failed)?;
        // Connects at once; left to itself, `init_transactions` notices the connection only on a slow timer.
        let topic = cluster.name(crate::registry::TOPIC);
        producer.client().fetch_metadata(Some(&topic), REQUEST_TIMEOUT / 2).map_err(&failed)?;
        producer.init_transactions(REQUEST_TIMEOUT).map_err(&failed)?;
        Ok(Self { cluster: cluster.clone(), producer })
    }

    /// All of the messages become visible to committed readers, or none.
    pub fn commit<'a>(&mut self, outgoing: impl IntoIterator<Item = &'a Outgoing>) -> Result<(), KafkaError> {
        self.commit_with(outgoing, []).map(drop)
    }

    /// Commits `outgoing` and `records` together. Returns the offset of the record that is [`TRACKED`].
    pub(crate) fn commit_with<'a, 'r>(
        &mut self,
        outgoing: impl IntoIterator<Item = &'a Outgoing>,
        records: impl IntoIterator<Item = ProducerRecord<'r>>,
    ) -> Result<Option<i64>, KafkaError> {
        self.producer.begin_transaction().map_err(|error| self.classify_error(&error, "a new transaction"))?;
        let budget = &mut FlushBudget::default();
        for topic_messages in outgoing {
            self.send_outgoing(budget, topic_messages)?;
        }
        for record in records {
            self.send(budget, record)?;
        }
        // `commit_transaction` would do this too, but in steps of 100 ms.
        self.flush(budget)?;
        failpoint::hit("kafka.before-commit");
        self.producer.commit_transaction(REQUEST_TIMEOUT).map_err(|cause| KafkaError::InDoubt(cause.to_string()))?;
        failpoint::hit("kafka.after-commit");
        Ok(self.producer.context().tracked_offset.lock().take())
    }

    /// Queues one topic's messages, by the batch if there are many and each names its partition.
    fn send_outgoing(&self, budget: &mut FlushBudget, outgoing: &Outgoing) -> Result<(), KafkaError> {
        let Outgoing { topic, messages, arrived } = outgoing;
        let topic = self.cluster.name(topic);
        let mut headers = arrived.map(|arrived| {
            OwnedHeaders::new().insert(Header { key: ARRIVED_HEADER, value: Some(&arrived.micros().to_string()) })
        });
        let is_batch =
            messages.len() >= MIN_BATCH_MESSAGES && messages.iter().all(|message| message.partition.is_some());
        // The batch call takes no headers, so a first message that has them is sent alone.
        let single_count = if is_batch { usize::from(headers.is_some()) } else { messages.len() };
        let (single, batch) = messages.split_at(single_count);
        for Message { key, value, partition } in single {
            let record = ProducerRecord {
                key: key.as_deref(),
                payload: value.as_deref(),
                partition: *partition,
                headers: headers.take(),
                ..ProducerRecord::with_opaque_to(&topic, 0)
            };
            self.send(budget, record)?;
        }
        if is_batch {
            self.send_batch(budget, &topic, batch)?;
        }
        Ok(())
    }

    /// Queues one record, and flushes first if there is no room for it.
    fn send(&self, budget: &mut FlushBudget, mut record: ProducerRecord<'_>) -> Result<(), KafkaError> {
        loop {
            let sizes = std::iter::once(message_size(record.key, record.payload));
            if budget.admit(record.topic, record.partition, sizes) == 1 {
                match self.producer.send(record) {
                    Ok(()) => return Ok(()),
                    Err((ClientError::MessageProduction(Code::QueueFull), returned)) => record = returned,
                    Err((error, returned)) => return Err(self.send_error(&error, returned.topic)),
                }
            }
            self.flush(budget)?;
        }
    }

    /// Queues messages that each name their partition. The order within a partition is kept.
    fn send_batch(&self, budget: &mut FlushBudget, topic: &str, messages: &[Message]) -> Result<(), KafkaError> {
        let sender = BatchSender::new(&self.producer, topic).map_err(|error| self.send_error(&error, topic))?;
        let mut by_partition = BTreeMap::<_, Vec<_>>::new();
        for message in messages {
            by_partition.entry(message.partition.unwrap_or(0)).or_default().push(message);
        }
        let mut unsent =
            Vec::from_iter(by_partition.iter().map(|(partition, messages)| (*partition, messages.as_slice())));
        while !unsent.is_empty() {
            let mut has_queued_nothing = true;
            for (partition, rest) in &mut unsent {
                let candidates = rest.iter().take(MESSAGES_PER_CALL);
                let sizes = candidates.map(|message| message_size(message.key.as_deref(), message.value.as_deref()));
                let admitted = &rest[..budget.admit(topic, Some(*partition), sizes)];
                let queued = sender.send(*partition, admitted).map_err(|error| self.send_error(&error, topic))?;
                *rest = &rest[queued..];
                has_queued_nothing &= queued == 0;
            }
            unsent.retain(|(_, rest)| !rest.is_empty());
            if has_queued_nothing {
                self.flush(budget)?;
            }
        }
        Ok(())
    }

    /// The error to report for a failure within a transaction. A failed transaction drops its queue, and librdkafka
    /// reports that in place of the cause.
    fn send_error(&self, error: &ClientError, topic: &str) -> KafkaError {
        // Beginning a second transaction always fails. If the first has failed, this error has the real cause.
        let cause = self.producer.begin_transaction().err().map(|cause| self.classify_error(&cause, topic));
        cause.filter(|cause| !cause.is_transient()).unwrap_or_else(|| self.classify_error(error, topic))
    }

    /// Tells an aborted transaction from other errors. `subject` is what the error message names.
    fn classify_error(&self, error: &ClientError, subject: &str) -> KafkaError {
        match error.rdkafka_error_code() {
            Some(Code::PurgeQueue | Code::Fenced | Code::ProducerFenced | Code::InvalidProducerEpoch | Code::Fatal) => {
                KafkaError::Aborted
            }
            _ => self.cluster.client_error(SENDING, subject, error),
        }
    }

    /// Sends all that is queued, serves the delivery reports, and resets the budget. Gives up when reports stop coming.
    fn flush(&self, budget: &mut FlushBudget) -> Result<(), KafkaError> {
        *budget = FlushBudget::default();
        let mut fewest_in_flight = i32::MAX;
        let mut last_progress = Instant::now();
        loop {
            self.producer.poll(Duration::ZERO);
            let failure = self.producer.context().failure.lock().take();
            if let Some((error, topic)) = failure {
                return Err(self.send_error(&error, &topic));
            }
            match self.producer.in_flight_count() {
                ..=0 => return Ok(()),
                in_flight if in_flight < fewest_in_flight => {
                    fewest_in_flight = in_flight;
                    last_progress = Instant::now();
                }
                _ if last_progress.elapsed() > REQUEST_TIMEOUT => {
                    return Err(self.cluster.failed(SENDING)("no broker answers"));
                }
                _ => {
                    // A long wait means a slow disk or a broker that is away, so the steps grow.
                    let step = FLUSH_STEP.max(last_progress.elapsed() / 8).min(50 * FLUSH_STEP);
                    produce_batch::flush(&self.producer, step);
                }
            }
        }
    }
}

fn message_size(key: Option<&[u8]>, value: Option<&[u8]>) -> usize {
    key.unwrap_or_default().len() + value.unwrap_or_default().len()
}
