//! Measures how far consumers are behind. This is asked of Kafka, because a consumer that is stuck cannot say.
//! Consumers commit offsets to their groups only to be watched like this: they resume from the positions stored with
//! their output.

use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_types::Timestamp;
use tidemark_workers::Workers;
use tracing::debug;

use crate::clients::{self, DetachOnDrop, QuietContext};
use crate::cluster::REQUEST_TIMEOUT;
use crate::{Cluster, KafkaError, Subscription};

const REPORT_EVERY: Duration = Duration::from_secs(10);
const DOING: &str = "asking for a group's offsets";

/// A client that asks about a group without joining it.
struct OffsetClient<'a> {
    cluster: &'a Cluster,
    topic: &'a str,
    client: DetachOnDrop<QuietContext>,
}

/// Measures the progress of one consumer, from outside its group.
pub struct LagMonitor<'a> {
    offset_client: OffsetClient<'a>,
    stalls: Stalls,
}

#[derive(Clone, Debug)]
pub struct Progress {
    /// The number of offsets that are not committed yet.
    pub lag: i64,
    /// For how long a partition with input waiting has not moved.
    pub stalled: Duration,
    /// The event-time watermark of each partition that has one.
    pub watermarks: Vec<Timestamp>,
}

/// A group's committed offsets, compared with the ends of its topic.
struct Backlog {
    /// For each partition, the offsets that the group has not committed.
    unread: Vec<Range<i64>>,
    /// The watermarks that the group has noted beside its offsets.
    watermarks: Vec<Timestamp>,
}

/// The stall of each partition. `None` for a partition with no input waiting.
#[derive(Default)]
struct Stalls(Vec<Option<Stall>>);

/// The offset at which a partition with input waiting stands, and since when.
#[derive(Clone, Copy)]
struct Stall {
    offset: i64,
    since: Instant,
}

impl Cluster {
    /// How many offsets a group has yet to commit to reach the ends of `extents`. Transaction markers take offsets
    /// too, so this is not quite rows.
    pub fn lag(&self, group: &str, topic: &str, extents: &[Range<i64>]) -> Result<i64, KafkaError> {
        Ok(OffsetClient::new(self, group, topic)?.backlog(extents)?.lag())
    }

    /// Waits until a consumer has committed all of `extents`. Fails if it stands still for longer than `timeout`.
    pub fn await_consumer(
        &self,
        consumer: &Subscription,
        extents: &[Range<i64>],
        timeout: Duration,
    ) -> Result<(), KafkaError> {
        // A consumer of a topic that has never had a message has nothing to commit.
        if extents.iter().all(|extent| extent.end == 0) {
            return Ok(());
        }
        let offset_client = OffsetClient::new(self, &consumer.group, &consumer.table.topic.name)?;
        let mut least_lag = i64::MAX;
        let mut last_progress = Instant::now();
        loop {
            match offset_client.backlog(extents)?.lag() {
                0 => return Ok(()),
                lag if lag < least_lag => {
                    least_lag = lag;
                    last_progress = Instant::now();
                }
                lag if last_progress.elapsed() > timeout => {
                    return Err(KafkaError::Stuck { group: consumer.group.clone(), lag });
                }
                _ => {}
            }
            std::thread::sleep(Duration::from_millis(250));
        }
    }

    /// Starts a worker that keeps the lag metrics current.
    pub fn report_lag(&self, subscriptions: Vec<Subscription>, workers: &Workers) {
        let cluster = self.clone();
        workers.spawn("lag".to_owned(), move |worker| {
            let mut watched = Vec::new();
            for subscription in &subscriptions {
                let gauges = Gauges::new([&metrics::CONSUMER_LAG, &metrics::CONSUMER_STALL], &subscription.labels());
                watched.push((LagMonitor::new(&cluster, subscription)?, gauges));
            }
            worker.ready();
            loop {
                for (monitor, gauges) in watched.iter_mut().take_while(|_| !worker.is_stopping()) {
                    let progress = monitor.look();
                    let lag = progress.as_ref().map(|progress| progress.lag as f64);
                    let stalled = progress.map(|progress| progress.stalled.as_secs_f64());
                    gauges.set([lag, stalled]);
                }
                if !worker.pause(REPORT_EVERY) {
                    return Ok(());
                }
            }
        });
    }
}

impl Backlog {
    fn lag(&self) -> i64 {
        self.unread.iter().map(|offsets| (offsets.end - offsets.start).max(0)).sum()
    }
}

impl<'a> LagMonitor<'a> {
    pub fn new(cluster: &'a Cluster, subscription: &'a Subscription) -> Result<Self, KafkaError> {
        let offset_client = OffsetClient::new(cluster, &subscription.group, &subscription.table.topic.name)?;
        Ok(Self { offset_client, stalls: Stalls::default() })
    }

    /// The consumer's progress now. `None` while Kafka does not answer.
    pub fn look(&mut self) -> Option<Progress> {
        let OffsetClient { cluster, topic, client } = &self.offset_client;
        // librdkafka queues connection errors until the client is polled, and nothing else polls this one.
        while client.poll(Duration::ZERO).is_some() {}
        if cluster.outage().is_some() {
            return None;
        }
        let backlog = cluster.extents(topic).and_then(|extents| self.offset_client.backlog(&extents));
        let backlog = backlog.inspect_err(|error| debug!("the lag is not known: {error}")).ok()?;
        let stalled = self.stalls.update_and_get_longest(&backlog.unread, Instant::now());
        Some(Progress { lag: backlog.lag(), stalled, watermarks: backlog.watermarks })
    }
}

impl<'a> OffsetClient<'a> {
    fn new(cluster: &'a Cluster, group: &str, topic: &'a str) -> Result<Self, KafkaError> {
        let config = clients::reader(&cluster.brokers, &cluster.name(group));
        let client: BaseConsumer<_> = config.create_with_context(QuietContext).map_err(cluster.failed(DOING))?;
        Ok(Self { cluster, topic, client: client.into() })
    }

    /// The part of `extents` that the group has not committed.
    fn backlog(&self, extents: &[Range<i64>]) -> Result<Backlog, KafkaError> {
        let mut partitions = TopicPartitionList::new();
        partitions.add_partition_range(&self.cluster.name(self.topic), 0, extents.len() as i32 - 1);
        let committed =
            self.client.committed_offsets(partitions, REQUEST_TIMEOUT).map_err(self.cluster.failed(DOING))?;
        let mut unread = extents.to_vec();
        let mut watermarks = Vec::new();
        for partition in committed.elements() {
            if let Offset::Offset(next) = partition.offset() {
                unread[partition.partition() as usize].start = next;
                // A consumer puts its watermark in the metadata of the offset that it commits.
                watermarks.extend(partition.metadata().parse().ok().map(Timestamp::from_micros));
            }
        }
        Ok(Backlog { unread, watermarks })
    }
}

impl Stalls {
    /// Updates the stalls and returns the longest. They are kept by partition, so that a stuck partition is not hidden
    /// by others that move.
    fn update_and_get_longest(&mut self, unread: &[Range<i64>], now: Instant) -> Duration {
        self.0.resize(unread.len(), None);
        for (stall, unread) in self.0.iter_mut().zip(unread) {
            let since = match *stall {
                Some(Stall { offset, since }) if offset == unread.start => since,
                _ => now,
            };
            *stall = (!unread.is_empty()).then_some(Stall { offset: unread.start, since });
        }
        self.0.iter().flatten().map(|stall| now - stall.since).max().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_needs_input_waiting_and_an_offset_that_stays() {
        let (mut stalls, start) = (Stalls::default(), Instant::now());
        let mut at = |second, unread: [_; 2]| {
            stalls.update_and_get_longest(&unread, start + Duration::from_secs(second)).as_secs()
        };
        assert_eq!(at(0, [5..5, 0..9]), 0);
        assert_eq!(at(100, [5..8, 4..9]), 0, "the first was idle, and the second has moved");
        assert_eq!(at(400, [5..20, 8..30]), 300);
        assert_eq!(at(410, [6..20, 30..30]), 0);
    }
}
