//! How far consumers are behind. This is asked of Kafka, because a consumer that is stuck cannot say.

use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_types::Timestamp;
use tidemark_workers::Workers;
use tracing::debug;

use crate::clients::{self, Detachable, Quiet};
use crate::cluster::PATIENCE;
use crate::{Cluster, KafkaError, Subscription};

const LOOK_EVERY: Duration = Duration::from_secs(10);
const DOING: &str = "asking for a group's offsets";

/// A client that asks about a group without joining it.
struct Observer<'a> {
    cluster: &'a Cluster,
    topic: &'a str,
    client: Detachable<Quiet>,
}

/// Keeps an eye on one consumer.
pub struct Onlooker<'a> {
    observer: Observer<'a>,
    stalls: Stalls,
}

#[derive(Clone, Debug)]
pub struct Progress {
    /// In offsets.
    pub lag: i64,
    /// For how long a partition with input waiting has not moved.
    pub stalled: Duration,
    /// Of the partitions that have one.
    pub watermarks: Vec<Timestamp>,
}

/// For each partition with input waiting: the offset it stands at, and since when.
#[derive(Default)]
struct Stalls(Vec<Option<(i64, Instant)>>);

impl Cluster {
    /// How many offsets a group has yet to commit to reach the ends of `extents`. Transaction markers take offsets
    /// too, so this is not quite rows.
    pub fn lag(&self, group: &str, topic: &str, extents: &[Range<i64>]) -> Result<i64, KafkaError> {
        Ok(total(&Observer::new(self, group, topic)?.unread(extents)?.0))
    }

    /// Waits until a consumer has committed all of `extents`. Fails if it stands still for longer than `patience`.
    pub fn await_consumer(
        &self,
        consumer: &Subscription,
        extents: &[Range<i64>],
        patience: Duration,
    ) -> Result<(), KafkaError> {
        if extents.iter().all(|extent| extent.end == 0) {
            return Ok(());
        }
        let observer = Observer::new(self, &consumer.group, &consumer.table.topic.name)?;
        let (mut least, mut moved) = (i64::MAX, Instant::now());
        loop {
            match total(&observer.unread(extents)?.0) {
                0 => return Ok(()),
                lag if lag < least => (least, moved) = (lag, Instant::now()),
                lag if moved.elapsed() > patience => {
                    return Err(KafkaError::Stuck { group: consumer.group.clone(), lag });
                }
                _ => {}
            }
            std::thread::sleep(Duration::from_millis(250));
        }
    }

    /// Keeps the metrics of lag current.
    pub fn report_lag(&self, subscriptions: Vec<Subscription>, workers: &Workers) {
        let cluster = self.clone();
        workers.spawn("lag".to_owned(), move |worker| {
            let mut watched = Vec::new();
            for subscription in &subscriptions {
                let gauges = Gauges::new([&metrics::CONSUMER_LAG, &metrics::CONSUMER_STALL], &subscription.labels());
                watched.push((Onlooker::new(&cluster, subscription)?, gauges));
            }
            worker.ready();
            loop {
                for (onlooker, gauges) in watched.iter_mut().take_while(|_| !worker.is_stopping()) {
                    let progress = onlooker.look();
                    gauges
                        .set([progress.as_ref().map(|it| it.lag as f64), progress.map(|it| it.stalled.as_secs_f64())]);
                }
                if !worker.pause(LOOK_EVERY) {
                    return Ok(());
                }
            }
        });
    }
}

fn total(unread: &[Range<i64>]) -> i64 {
    unread.iter().map(|offsets| (offsets.end - offsets.start).max(0)).sum()
}

impl<'a> Onlooker<'a> {
    pub fn new(cluster: &'a Cluster, of: &'a Subscription) -> Result<Self, KafkaError> {
        Ok(Self { observer: Observer::new(cluster, &of.group, &of.table.topic.name)?, stalls: Stalls::default() })
    }

    /// `None` while Kafka does not answer.
    pub fn look(&mut self) -> Option<Progress> {
        let Observer { cluster, topic, client } = &self.observer;
        // Nothing else serves this client's queue of connection errors.
        while client.poll(Duration::ZERO).is_some() {}
        let found = cluster.outage().is_none().then(|| self.observer.unread(&cluster.extents(topic)?))?;
        let (unread, watermarks) = found.inspect_err(|error| debug!("the lag is not known: {error}")).ok()?;
        Some(Progress { lag: total(&unread), stalled: self.stalls.longest(&unread, Instant::now()), watermarks })
    }
}

impl<'a> Observer<'a> {
    fn new(cluster: &'a Cluster, group: &str, topic: &'a str) -> Result<Self, KafkaError> {
        let client = clients::reader(&cluster.brokers, &cluster.name(group)).create_with_context(Quiet);
        Ok(Self { cluster, topic, client: client.map(BaseConsumer::into).map_err(cluster.failed(DOING))? })
    }

    /// For each partition, the offsets of `extents` that the group has not committed. Then the watermarks that it has
    /// noted beside its offsets.
    fn unread(&self, extents: &[Range<i64>]) -> Result<(Vec<Range<i64>>, Vec<Timestamp>), KafkaError> {
        let mut partitions = TopicPartitionList::new();
        partitions.add_partition_range(&self.cluster.name(self.topic), 0, extents.len() as i32 - 1);
        let committed = self.client.committed_offsets(partitions, PATIENCE).map_err(self.cluster.failed(DOING))?;
        let (mut unread, mut watermarks) = (extents.to_vec(), Vec::new());
        for partition in committed.elements() {
            if let Offset::Offset(next) = partition.offset() {
                unread[partition.partition() as usize].start = next;
                watermarks.extend(partition.metadata().parse().ok().map(Timestamp::from_micros));
            }
        }
        Ok((unread, watermarks))
    }
}

impl Stalls {
    /// By partition, so that one that is stuck is not hidden by others that move.
    fn longest(&mut self, unread: &[Range<i64>], now: Instant) -> Duration {
        self.0.resize(unread.len(), None);
        for (stall, unread) in self.0.iter_mut().zip(unread) {
            let since = stall.filter(|(offset, _)| *offset == unread.start).map_or(now, |(_, since)| since);
            *stall = (!unread.is_empty()).then_some((unread.start, since));
        }
        self.0.iter().flatten().map(|(_, since)| now - *since).max().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_needs_input_waiting_and_an_offset_that_stays() {
        let (mut stalls, start) = (Stalls::default(), Instant::now());
        let mut at = |second, unread: [_; 2]| stalls.longest(&unread, start + Duration::from_secs(second)).as_secs();
        assert_eq!(at(0, [5..5, 0..9]), 0);
        assert_eq!(at(100, [5..8, 4..9]), 0, "the first was idle, and the second has moved");
        assert_eq!(at(400, [5..20, 8..30]), 300);
        assert_eq!(at(410, [6..20, 30..30]), 0);
    }
}
