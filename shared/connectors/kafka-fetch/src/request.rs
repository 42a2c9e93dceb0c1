//! The Fetch request and its answer, in version 11, which brokers from Kafka 2.3 on speak.

use std::time::Duration;

use crate::FetchError;
use crate::connection::{Api, Connection};
use crate::error::Fault;
use crate::wire::{Draft, Wire};

const FETCH: Api = Api { key: 1, version: 11 };
/// Both as stored, so compressed. The first batch of an answer comes whole whatever its size.
const ANSWER_BYTES: i32 = 2 << 20;
const PARTITION_BYTES: i32 = 512 << 10;
const READ_COMMITTED: i8 = 1;
const NONE: i8 = -1;

/// What a broker says of one partition.
pub(crate) struct Answer<'a> {
    pub partition: i32,
    pub error: i16,
    /// Where the first open transaction begins, or else the partition's end.
    pub stable_end: i64,
    pub aborted: Vec<Aborted>,
    /// The last may be cut short.
    pub batches: &'a [u8],
}

/// A transaction that has messages among the batches, and was aborted.
pub(crate) struct Aborted {
    pub producer: i64,
    pub first_offset: i64,
}

/// Asks for partitions from the given offsets on; the first have precedence. The broker answers when it has something,
/// or after `wait`. One that we have taken too much from holds the next answer back by itself.
pub(crate) fn fetch<'a>(
    connection: &'a mut Connection,
    topic: &str,
    wanted: impl ExactSizeIterator<Item = (i32, i64)>,
    wait: Duration,
) -> Result<Vec<Answer<'a>>, Fault> {
    let (replica, least_bytes, session, session_epoch, topics) = (NONE.into(), 1, 0, NONE.into(), 1);
    let mut request = Draft::default();
    request.i32(replica).i32(wait.as_millis() as i32).i32(least_bytes).i32(ANSWER_BYTES).i8(READ_COMMITTED);
    request.i32(session).i32(session_epoch).i32(topics).text(topic).i32(wanted.len() as i32);
    for (partition, offset) in wanted {
        let (leader_epoch, log_start) = (NONE.into(), NONE.into());
        request.i32(partition).i32(leader_epoch).i64(offset).i64(log_start).i32(PARTITION_BYTES);
    }
    let (forgotten_topics, rack) = (0, "");
    request.i32(forgotten_topics).text(rack);

    let (error, answers) = parse(connection.ask(FETCH, &request)?).ok_or(FetchError::Garbled)?;
    Fault::check(error).map(|()| answers)
}

pub(crate) fn parse(mut wire: Wire<'_>) -> Option<(i16, Vec<Answer<'_>>)> {
    let (_throttle, error, _session) = (wire.i32()?, wire.i16()?, wire.i32()?);
    let topics = wire.array(|wire| wire.text().and_then(|_name| wire.array(parse_partition)))?;
    Some((error, topics.into_iter().flatten().collect()))
}

fn parse_partition<'a>(wire: &mut Wire<'a>) -> Option<Answer<'a>> {
    let (partition, error) = (wire.i32()?, wire.i16()?);
    let (_end, stable_end, _start) = (wire.i64()?, wire.i64()?, wire.i64()?);
    let aborted = wire.array(|wire| Some(Aborted { producer: wire.i64()?, first_offset: wire.i64()? }))?;
    let _preferred_replica = wire.i32()?;
    Some(Answer { partition, error, stable_end, aborted, batches: wire.bytes()? })
}
