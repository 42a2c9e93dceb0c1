//! A topic's id, which rdkafka's safe interface does not give.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::ptr::{self, NonNull};
use std::time::Duration;

use rdkafka::bindings as rd;
use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode as Code;
use tidemark_pipeline::{Topic, TopicId};

use crate::{Cluster, KafkaError};

const PATIENCE: Duration = Duration::from_secs(3);

impl Cluster {
    /// Fails if the topic is not there, or no longer has the partitions it should.
    pub fn identify(&self, expected: &Topic) -> Result<TopicId, KafkaError> {
        match self.describe(&expected.name)? {
            (id, found) if found == expected.partitions => Ok(id),
            (_, found) => Err(KafkaError::Repartitioned {
                topic: self.name(&expected.name),
                expected: expected.partitions,
                found,
            }),
        }
    }

    /// A topic's id, and how many partitions it has.
    pub fn describe(&self, topic: &str) -> Result<(TopicId, i32), KafkaError> {
        let topic = self.name(topic);
        let name = CString::new(topic.as_str()).map_err(self.failed("describing a topic"))?;
        // SAFETY: the client is alive for as long as `self` is, and librdkafka's clients are thread-safe.
        match unsafe { describe(self.probe.client().native_ptr(), &name) } {
            Ok(found) => Ok(found),
            Err(Code::UnknownTopicOrPartition) => Err(KafkaError::Deleted { topic }),
            Err(code) => Err(self.failed("describing a topic")(code)),
        }
    }
}

/// An object of librdkafka's that we have to destroy.
struct Owned<T>(NonNull<T>, unsafe extern "C" fn(*mut T));

impl<T> Owned<T> {
    /// # Safety
    /// `pointer` is null, or is ours alone and is what `destroy` takes.
    unsafe fn new(pointer: *mut T, destroy: unsafe extern "C" fn(*mut T)) -> Result<Self, Code> {
        NonNull::new(pointer).map(|pointer| Self(pointer, destroy)).ok_or(Code::OperationTimedOut)
    }

    fn get(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: as promised to `new`, and this runs once.
        unsafe { (self.1)(self.get()) }
    }
}

/// The topic's id and its number of partitions.
///
/// # Safety
/// `client` is a live client.
unsafe fn describe(client: *mut rd::rd_kafka_t, topic: &CString) -> Result<(TopicId, i32), Code> {
    let patience = PATIENCE.as_millis() as i32;
    // SAFETY: the request copies its topics and options, and holds its own reference to the queue, so all three may go
    // before it is answered. Everything read from the result belongs to `event`, which outlives the reading, and every
    // pointer that may be null is checked first.
    unsafe {
        let topics = rd::rd_kafka_TopicCollection_of_topic_names([topic.as_ptr()].as_mut_ptr(), 1);
        let topics = Owned::new(topics, rd::rd_kafka_TopicCollection_destroy)?;
        let options = rd::rd_kafka_AdminOptions_new(client, rd::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS);
        let options = Owned::new(options, rd::rd_kafka_AdminOptions_destroy)?;
        let mut complaint = [0; 128];
        rd::rd_kafka_AdminOptions_set_request_timeout(options.get(), patience, complaint.as_mut_ptr(), complaint.len());
        let queue = Owned::new(rd::rd_kafka_queue_new(client), rd::rd_kafka_queue_destroy)?;
        rd::rd_kafka_DescribeTopics(client, topics.get(), options.get(), queue.get());
        let event = Owned::new(rd::rd_kafka_queue_poll(queue.get(), 2 * patience), rd::rd_kafka_event_destroy)?;

        let result = rd::rd_kafka_event_DescribeTopics_result(event.get());
        match rd::rd_kafka_event_error(event.get()).into() {
            Code::NoError if !result.is_null() => {}
            code => return Err(code),
        }
        let mut count = 0;
        let descriptions = rd::rd_kafka_DescribeTopics_result_topics(result, &raw mut count);
        let description = if count == 1 { *descriptions } else { ptr::null() };
        if description.is_null() {
            return Err(Code::BadMessage);
        }
        let error = rd::rd_kafka_TopicDescription_error(description);
        if !error.is_null() {
            return Err(rd::rd_kafka_error_code(error).into());
        }
        rd::rd_kafka_TopicDescription_partitions(description, &raw mut count);
        let id = rd::rd_kafka_Uuid_least_significant_bits(rd::rd_kafka_TopicDescription_topic_id(description));
        // Never negative, so that it can stand where a Delta log keeps versions.
        Ok((TopicId(id & i64::MAX), count as i32))
    }
}
