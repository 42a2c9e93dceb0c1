use std::ffi::{CStr, CString, c_void};
use std::ptr::{self, NonNull};
use std::time::Duration;

use rdkafka::bindings as c;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::types::RDKafkaRespErr;

use crate::clients::Detachable;

/// Few enough to be still in the processor's cache when they are freed.
const BATCH: usize = 256;

/// A consumer whose messages come through a queue of their own. Rebalances and the client's errors stay in the usual
/// one, because the batch call would answer a rebalance by itself.
///
/// That call must not run beside a seek or a change of assignment. We make those on the same thread, but librdkafka
/// pauses partitions on its own during a rebalance, and may then deliver messages a second time.
pub(crate) struct Inbox<C: ConsumerContext + 'static> {
    // The queues come first: they must be destroyed before their client.
    partitions: Vec<Queue>,
    messages: Queue,
    events: Queue,
    topic: CString,
    pub consumer: Detachable<C>,
}

struct Queue(NonNull<c::rd_kafka_queue_t>);

/// A message, or an error of its partition.
#[repr(transparent)]
pub(crate) struct Incoming(NonNull<c::rd_kafka_message_t>);

impl<C: ConsumerContext> Inbox<C> {
    /// The consumer must have a group, and nothing assigned yet.
    pub fn new(consumer: BaseConsumer<C>, topic: &str, partitions: i32) -> KafkaResult<Self> {
        let (client, topic) = (consumer.client().native_ptr(), CString::new(topic)?);
        // SAFETY: `client` is alive, and each call returns a reference of our own or null.
        let (messages, events) = unsafe {
            (Queue::new(c::rd_kafka_queue_new(client))?, Queue::new(c::rd_kafka_queue_get_consumer(client))?)
        };
        // SAFETY: as above.
        let of = |partition| unsafe { Queue::new(c::rd_kafka_queue_get_partition(client, topic.as_ptr(), partition)) };
        let partitions = (0..partitions).map(of).collect::<KafkaResult<_>>()?;
        let inbox = Self { partitions, messages, events, topic, consumer: consumer.into() };
        inbox.attach();
        Ok(inbox)
    }

    /// Leads every partition into our queue. The client undoes this for a partition that it stops reading, and leaves it
    /// so when the partition comes back.
    pub fn attach(&self) {
        for partition in &self.partitions {
            // SAFETY: both queues are alive.
            unsafe { c::rd_kafka_queue_forward(partition.0.as_ptr(), self.messages.0.as_ptr()) }
        }
    }

    /// Shows `visit` some of the messages that are ready, after waiting up to `wait` for the first. Returns how many.
    pub fn receive(&self, wait: Duration, visit: impl FnMut(&Incoming)) -> usize {
        // The call waits until the batch is full.
        let wanted = if wait.is_zero() { BATCH } else { 1 };
        let mut batch = Vec::<Incoming>::with_capacity(wanted);
        // SAFETY: the call writes at most `wanted` pointers, none of them null, and says how many. Each is then ours.
        unsafe {
            let (queue, wait) = (self.messages.0.as_ptr(), wait.as_millis() as i32);
            let count = c::rd_kafka_consume_batch_queue(queue, wait, batch.as_mut_ptr().cast(), wanted);
            batch.set_len(count.try_into().unwrap_or(0));
        }
        batch.iter().for_each(visit);
        batch.len()
    }

    /// How many events wait for the consumer's `poll`.
    pub fn events(&self) -> usize {
        // SAFETY: the queue is alive.
        unsafe { c::rd_kafka_queue_length(self.events.0.as_ptr()) }
    }

    /// A partition's end, as the last fetch had it. Negative before the first.
    pub fn known_end(&self, partition: i32) -> i64 {
        let (client, mut first, mut end) = (self.consumer.client().native_ptr(), -1, -1);
        // SAFETY: the client is alive, and the call writes only the two numbers.
        unsafe { c::rd_kafka_get_watermark_offsets(client, self.topic.as_ptr(), partition, &mut first, &mut end) };
        end
    }
}

impl<C: ConsumerContext> Drop for Inbox<C> {
    fn drop(&mut self) {
        for partition in &self.partitions {
            // SAFETY: the queue is alive, and null ends the forwarding.
            unsafe { c::rd_kafka_queue_forward(partition.0.as_ptr(), ptr::null_mut()) }
        }
    }
}

impl Queue {
    fn new(queue: *mut c::rd_kafka_queue_t) -> KafkaResult<Self> {
        NonNull::new(queue).map(Self).ok_or(KafkaError::MessageConsumption(Code::UnknownPartition))
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: the reference is ours, and its client is dropped after it.
        unsafe { c::rd_kafka_queue_destroy(self.0.as_ptr()) }
    }
}

impl Incoming {
    pub fn error(&self) -> Option<Code> {
        (self.fields().err != RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR).then(|| self.fields().err.into())
    }

    pub fn partition(&self) -> i32 {
        self.fields().partition
    }

    pub fn offset(&self) -> i64 {
        self.fields().offset
    }

    pub fn key(&self) -> Option<&[u8]> {
        // SAFETY: they are the message's own.
        unsafe { self.bytes(self.fields().key, self.fields().key_len) }
    }

    pub fn value(&self) -> Option<&[u8]> {
        // SAFETY: they are the message's own.
        unsafe { self.bytes(self.fields().payload, self.fields().len) }
    }

    pub fn header(&self, name: &CStr) -> Option<&[u8]> {
        let (mut headers, mut value, mut len) = (ptr::null_mut(), ptr::null(), 0);
        let is_ok = |outcome| outcome == RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR;
        // SAFETY: each call writes its results only if it succeeds, and they belong to the message.
        unsafe {
            let is_found = is_ok(c::rd_kafka_message_headers(self.0.as_ptr(), &mut headers))
                && is_ok(c::rd_kafka_header_get_last(headers, name.as_ptr(), &mut value, &mut len));
            is_found.then(|| self.bytes(value, len)).flatten()
        }
    }

    fn fields(&self) -> &c::rd_kafka_message_t {
        // SAFETY: the message is ours until it is dropped.
        unsafe { self.0.as_ref() }
    }

    /// # Safety
    ///
    /// `start` must be null, or point to `len` bytes that live as long as the message.
    unsafe fn bytes(&self, start: *const c_void, len: usize) -> Option<&[u8]> {
        // SAFETY: the caller's promise.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), len) })
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        // SAFETY: the message is ours, and is dropped within `receive`, while its client is alive.
        unsafe { c::rd_kafka_message_destroy(self.0.as_ptr()) }
    }
}
