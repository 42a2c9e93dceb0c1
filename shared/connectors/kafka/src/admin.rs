//! Kafka's admin requests, made through librdkafka's C API. The `rdkafka` crate's own admin client gives no topic ids,
//! and drops the broker's explanation of a refusal.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char};
use std::ptr::NonNull;
use std::time::Duration;

use rdkafka::bindings as rd;
use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::types::RDKafkaRespErr;
use tidemark_schema::TopicId;

use crate::Cluster;

const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(3);
const CREATE_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a request, or its part for one topic, has failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct AdminError {
    pub code: Code,
    /// In the broker's words, if it had any.
    message: String,
}

pub(crate) struct TopicDescription {
    pub id: TopicId,
    pub partitions: i32,
    /// The replica count of the partition that has the fewest.
    pub replicas: usize,
    /// Whether a partition has a replica that is not in sync.
    pub is_under_replicated: bool,
}

pub(crate) struct NewTopic {
    pub name: String,
    pub partitions: i32,
    pub replicas: i32,
    pub settings: Settings,
}

pub(crate) type Settings = BTreeMap<String, String>;

/// The outcome for each topic or broker, by its name in Kafka.
pub(crate) type Answers<T> = BTreeMap<String, Result<T, AdminError>>;

#[derive(Clone, Copy)]
pub(crate) enum Resource {
    Topic,
    Broker,
}

impl Cluster {
    pub(crate) fn describe_topics(&self, names: &[String]) -> Result<Answers<TopicDescription>, AdminError> {
        let names = names.iter().map(|name| c_string(name)).collect::<Result<Vec<_>, _>>()?;
        let mut pointers = Vec::from_iter(names.iter().map(|name| name.as_ptr()));
        // SAFETY: the collection copies the names. The result and all that is read from it belong to `event`, which
        // outlives the reading, and a request that has not failed has a result of its own kind.
        unsafe {
            let topics = rd::rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len());
            let topics = Owned::new(topics, rd::rd_kafka_TopicCollection_destroy)?;
            let event = self.request(DESCRIBE_TIMEOUT, |client, options, queue| {
                rd::rd_kafka_DescribeTopics(client, topics.get(), options, queue);
            })?;
            let result = rd::rd_kafka_event_DescribeTopics_result(event.get());
            let described = collect_array(|count| rd::rd_kafka_DescribeTopics_result_topics(result, count));
            let answer = |topic| (text(rd::rd_kafka_TopicDescription_name(topic)), description(topic));
            Ok(described.into_iter().map(answer).collect())
        }
    }

    pub(crate) fn create_topics(&self, topics: &[NewTopic]) -> Result<Answers<()>, AdminError> {
        let topics = topics.iter().map(native_topic).collect::<Result<Vec<_>, _>>()?;
        let mut pointers = Vec::from_iter(topics.iter().map(Owned::get));
        let wait_for_creation = (CREATE_TIMEOUT / 2).as_millis() as i32;
        let mut error_buffer = [0; 128];
        // SAFETY: the request copies the topics. The result is read as in `describe_topics`.
        unsafe {
            let event = self.request(CREATE_TIMEOUT, |client, options, queue| {
                let (buffer, size) = (error_buffer.as_mut_ptr(), error_buffer.len());
                rd::rd_kafka_AdminOptions_set_operation_timeout(options, wait_for_creation, buffer, size);
                rd::rd_kafka_CreateTopics(client, pointers.as_mut_ptr(), pointers.len(), options, queue);
            })?;
            let result = rd::rd_kafka_event_CreateTopics_result(event.get());
            let answer = |topic| {
                let code = rd::rd_kafka_topic_result_error(topic);
                let outcome = check(code, rd::rd_kafka_topic_result_error_string(topic));
                (text(rd::rd_kafka_topic_result_name(topic)), outcome)
            };
            let created = collect_array(|count| rd::rd_kafka_CreateTopics_result_topics(result, count));
            Ok(created.into_iter().map(answer).collect())
        }
    }

    /// Returns every setting in force, defaults included. A broker is named by its id, and a request can ask about only
    /// one broker.
    pub(crate) fn describe_settings(&self, kind: Resource, names: &[String]) -> Result<Answers<Settings>, AdminError> {
        let kind = match kind {
            Resource::Topic => rd::rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_TOPIC,
            Resource::Broker => rd::rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_BROKER,
        };
        // SAFETY: a resource copies its name, and the request its resources. The result is read as in `describe_topics`.
        unsafe {
            let resource = |name: &String| {
                let resource = rd::rd_kafka_ConfigResource_new(kind, c_string(name)?.as_ptr());
                Owned::new(resource, rd::rd_kafka_ConfigResource_destroy)
            };
            let resources = names.iter().map(resource).collect::<Result<Vec<_>, _>>()?;
            let mut pointers = Vec::from_iter(resources.iter().map(Owned::get));
            let event = self.request(DESCRIBE_TIMEOUT, |client, options, queue| {
                rd::rd_kafka_DescribeConfigs(client, pointers.as_mut_ptr(), pointers.len(), options, queue);
            })?;
            let result = rd::rd_kafka_event_DescribeConfigs_result(event.get());
            let described = collect_array(|count| rd::rd_kafka_DescribeConfigs_result_resources(result, count));
            let answer = |resource| (text(rd::rd_kafka_ConfigResource_name(resource)), settings(resource));
            Ok(described.into_iter().map(answer).collect())
        }
    }

    /// Calls `send` to start a request, and waits for the answer.
    fn request(
        &self,
        timeout: Duration,
        send: impl FnOnce(*mut rd::rd_kafka_t, *mut rd::rd_kafka_AdminOptions_t, *mut rd::rd_kafka_queue_t),
    ) -> Result<Owned<rd::rd_kafka_event_t>, AdminError> {
        let client = self.metadata_client.client().native_ptr();
        let timeout = timeout.as_millis() as i32;
        let mut error_buffer = [0; 128];
        // SAFETY: the client lives as long as `self`, and is thread-safe. A request copies its options and holds its
        // own reference to the queue, so both may go before it is answered.
        unsafe {
            let options = rd::rd_kafka_AdminOptions_new(client, rd::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_ANY);
            let options = Owned::new(options, rd::rd_kafka_AdminOptions_destroy)?;
            let (buffer, size) = (error_buffer.as_mut_ptr(), error_buffer.len());
            rd::rd_kafka_AdminOptions_set_request_timeout(options.get(), timeout, buffer, size);
            let queue = Owned::new(rd::rd_kafka_queue_new(client), rd::rd_kafka_queue_destroy)?;
            send(client, options.get(), queue.get());
            // The request times out by itself, with a better error. The longer wait here is only a backstop.
            let event = rd::rd_kafka_queue_poll(queue.get(), 2 * timeout);
            let event = Owned::new(event, rd::rd_kafka_event_destroy).map_err(|_| Code::OperationTimedOut)?;
            check(rd::rd_kafka_event_error(event.get()), rd::rd_kafka_event_error_string(event.get()))?;
            Ok(event)
        }
    }
}

impl From<Code> for AdminError {
    fn from(code: Code) -> Self {
        Self { code, message: code.to_string() }
    }
}

/// An object of librdkafka's that we have to destroy.
struct Owned<T> {
    pointer: NonNull<T>,
    destroy: unsafe extern "C" fn(*mut T),
}

impl<T> Owned<T> {
    /// # Safety
    /// `pointer` is null, or is ours alone and is what `destroy` takes.
    unsafe fn new(pointer: *mut T, destroy: unsafe extern "C" fn(*mut T)) -> Result<Self, AdminError> {
        let pointer = NonNull::new(pointer).ok_or(Code::InvalidArgument)?;
        Ok(Self { pointer, destroy })
    }

    fn get(&self) -> *mut T {
        self.pointer.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: as promised to `new`, and this runs once.
        unsafe { (self.destroy)(self.get()) }
    }
}

fn native_topic(topic: &NewTopic) -> Result<Owned<rd::rd_kafka_NewTopic_t>, AdminError> {
    let name = c_string(&topic.name)?;
    let mut error_buffer = [0; 128];
    let (buffer, size) = (error_buffer.as_mut_ptr(), error_buffer.len());
    // SAFETY: both calls copy their texts.
    unsafe {
        let new = rd::rd_kafka_NewTopic_new(name.as_ptr(), topic.partitions, topic.replicas, buffer, size);
        let new = Owned::new(new, rd::rd_kafka_NewTopic_destroy)?;
        for (key, value) in &topic.settings {
            rd::rd_kafka_NewTopic_set_config(new.get(), c_string(key)?.as_ptr(), c_string(value)?.as_ptr());
        }
        Ok(new)
    }
}

/// # Safety
/// `topic` is part of a live result.
unsafe fn description(topic: *const rd::rd_kafka_TopicDescription_t) -> Result<TopicDescription, AdminError> {
    // SAFETY: all that is read belongs to that result, and the one pointer that may be null is checked.
    unsafe {
        let error = rd::rd_kafka_TopicDescription_error(topic);
        if !error.is_null() {
            check(rd::rd_kafka_error_code(error), rd::rd_kafka_error_string(error))?;
        }
        let partitions = collect_array(|count| rd::rd_kafka_TopicDescription_partitions(topic, count));
        let replicas =
            |&partition: &_| collect_array(|count| rd::rd_kafka_TopicPartitionInfo_replicas(partition, count)).len();
        let in_sync =
            |&partition: &_| collect_array(|count| rd::rd_kafka_TopicPartitionInfo_isr(partition, count)).len();
        let id = rd::rd_kafka_Uuid_least_significant_bits(rd::rd_kafka_TopicDescription_topic_id(topic));
        Ok(TopicDescription {
            // 63 bits of Kafka's 128-bit id. It is never negative, because the lake stores it as the version of a Delta
            // application transaction.
            id: TopicId(id & i64::MAX),
            partitions: partitions.len() as i32,
            replicas: partitions.iter().map(replicas).min().unwrap_or(0),
            is_under_replicated: partitions.iter().any(|partition| in_sync(partition) < replicas(partition)),
        })
    }
}

/// # Safety
/// `resource` is part of a live result.
unsafe fn settings(resource: *const rd::rd_kafka_ConfigResource_t) -> Result<Settings, AdminError> {
    // SAFETY: all that is read belongs to that result.
    unsafe {
        check(rd::rd_kafka_ConfigResource_error(resource), rd::rd_kafka_ConfigResource_error_string(resource))?;
        let entries = collect_array(|count| rd::rd_kafka_ConfigResource_configs(resource, count));
        let setting = |entry| (text(rd::rd_kafka_ConfigEntry_name(entry)), text(rd::rd_kafka_ConfigEntry_value(entry)));
        Ok(entries.into_iter().map(setting).collect())
    }
}

/// Copies a C array of pointers.
///
/// # Safety
/// `list` returns an array of as many pointers as it writes to its argument.
unsafe fn collect_array<T>(list: impl FnOnce(*mut usize) -> *mut *const T) -> Vec<*const T> {
    let mut count = 0;
    let first = list(&raw mut count);
    // SAFETY: each index is within the array.
    (0..count).map(|index| unsafe { *first.add(index) }).collect()
}

/// # Safety
/// `message` is null, or a live C string.
unsafe fn check(code: RDKafkaRespErr, message: *const c_char) -> Result<(), AdminError> {
    // SAFETY: as promised.
    match (Code::from(code), unsafe { text(message) }) {
        (Code::NoError, _) => Ok(()),
        (code, message) if message.is_empty() => Err(code.into()),
        (code, message) => Err(AdminError { code, message }),
    }
}

/// # Safety
/// `pointer` is null, or a live C string.
unsafe fn text(pointer: *const c_char) -> String {
    if pointer.is_null() {
        return String::new();
    }
    // SAFETY: as promised.
    unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into_owned()
}

fn c_string(text: &str) -> Result<CString, AdminError> {
    CString::new(text).map_err(|_| Code::InvalidArgument.into())
}
