//! The Fetch request and its response, in version 11, which brokers from Kafka 2.3 on speak.

use std::time::Duration;

use crate::FetchError;
use crate::connection::{Api, Connection};
use crate::error::RequestError;
use crate::wire::{WireReader, WireWriter};

const FETCH: Api = Api { key: 1, version: 11 };
/// This limit and the next count compressed bytes. The first batch of a response comes whole whatever its size.
const MAX_FETCH_BYTES: i32 = 2 << 20;
const MAX_PARTITION_BYTES: i32 = 512 << 10;
const READ_COMMITTED: i8 = 1;
/// The replica id of a client that is not a broker.
const CONSUMER_REPLICA_ID: i32 = -1;
const MIN_BYTES: i32 = 1;
const NO_SESSION: i32 = 0;
const NO_EPOCH: i32 = -1;
const NO_LOG_START: i64 = -1;

/// What a broker says of one partition.
pub(crate) struct PartitionResponse<'a> {
    pub partition: i32,
    pub error: i16,
    /// Where the first open transaction begins, or else the partition's end.
    pub last_stable_offset: i64,
    pub aborted: Vec<AbortedTransaction>,
    /// The last batch may be cut short.
    pub batches: &'a [u8],
}

/// A transaction that has messages among the batches, and was aborted.
pub(crate) struct AbortedTransaction {
    pub producer_id: i64,
    pub first_offset: i64,
}

/// Asks for each partition in `wanted` from its offset on. The broker fills the response in that order until it is
/// full, and answers when it has something, or after `wait`. The response's throttle time is ignored, because a broker
/// enforces it by delaying its next response.
pub(crate) fn fetch<'a>(
    connection: &'a mut Connection,
    topic: &str,
    wanted: impl ExactSizeIterator<Item = (i32, i64)>,
    wait: Duration,
) -> Result<Vec<PartitionResponse<'a>>, RequestError> {
    let topic_count = 1;
    let forgotten_topic_count = 0;
    let rack = "";
    let mut request = WireWriter::default();
    request.i32(CONSUMER_REPLICA_ID).i32(wait.as_millis() as i32);
    request.i32(MIN_BYTES).i32(MAX_FETCH_BYTES).i8(READ_COMMITTED);
    request.i32(NO_SESSION).i32(NO_EPOCH);
    request.i32(topic_count).text(topic).i32(wanted.len() as i32);
    for (partition, offset) in wanted {
        request.i32(partition).i32(NO_EPOCH).i64(offset).i64(NO_LOG_START).i32(MAX_PARTITION_BYTES);
    }
    request.i32(forgotten_topic_count).text(rack);

    let (error, responses) = parse(connection.request(FETCH, &request)?).ok_or(FetchError::MalformedResponse)?;
    RequestError::check(error)?;
    Ok(responses)
}

/// Returns the error code of the whole response, and its partitions. `None` if it is malformed.
pub(crate) fn parse(mut wire: WireReader<'_>) -> Option<(i16, Vec<PartitionResponse<'_>>)> {
    let _throttle_time = wire.i32()?;
    let error = wire.i16()?;
    let _session_id = wire.i32()?;
    let topics = wire.array(|wire| wire.text().and_then(|_name| wire.array(parse_partition)))?;
    Some((error, topics.into_iter().flatten().collect()))
}

fn parse_partition<'a>(wire: &mut WireReader<'a>) -> Option<PartitionResponse<'a>> {
    let partition = wire.i32()?;
    let error = wire.i16()?;
    let _high_watermark = wire.i64()?;
    let last_stable_offset = wire.i64()?;
    let _log_start_offset = wire.i64()?;
    let aborted =
        wire.array(|wire| Some(AbortedTransaction { producer_id: wire.i64()?, first_offset: wire.i64()? }))?;
    let _preferred_replica = wire.i32()?;
    Some(PartitionResponse { partition, error, last_stable_offset, aborted, batches: wire.bytes()? })
}
