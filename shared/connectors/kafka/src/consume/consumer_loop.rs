//! Feeds a handler the decoded rows of its assigned partitions, and decides when it commits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::CommitMode;
use rdkafka::error::{KafkaError as ClientError, RDKafkaErrorCode as Code};
use rdkafka::types::RDKafkaRespErr;
use tidemark_connector::{Advance, Rejecter};
use tidemark_formats::Decoded;
use tidemark_kafka_fetch::{Delivery, End, FetchError, Fetcher};
use tidemark_schema::{Encoding, Position, RejectCode, TableKind, TopicIdentity};
use tidemark_workers::{Failure, Worker};
use tracing::debug;

use super::decoding::{DecodedMessages, DecodingSource};
use super::group::{Group, Rebalance};
use super::meter::ConsumerMetrics;
use super::rebalance_trigger::RebalanceTrigger;
use crate::bad_messages::TopicRejecter;
use crate::{Cluster, Handler, KafkaError, Member, Subscription};

/// How long a rebalance, or the order to stop, can go unnoticed.
const MAX_WAIT: Duration = Duration::from_millis(300);
const JOINING_WAIT: Duration = Duration::from_millis(50);
const MIN_WAIT: Duration = Duration::from_millis(5);
/// While there is a backlog, larger commits get through it sooner.
const COMMIT_EVERY_IN_BACKLOG: Duration = Duration::from_secs(1);
/// Offsets published during a rebalance are refused, so they are repeated.
const PUBLISH_EVERY: Duration = Duration::from_secs(5);
const IDENTIFY_EVERY: Duration = Duration::from_secs(3);
const DOING: &str = "consuming";

/// Where we are in one partition.
struct Cursor {
    committed: i64,
    next: i64,
    /// `None` until Kafka has answered the present fetcher.
    end: Option<End>,
    /// When the partition's last message came, or when the partition was claimed.
    last_active: Instant,
}

impl Cursor {
    /// For how long the partition is known to have been idle. A backlog, a slow commit or an outage does not count.
    fn quiet(&self) -> Option<Duration> {
        self.end.filter(|end| self.next >= end.offset).map(|end| end.seen.saturating_duration_since(self.last_active))
    }
}

pub(super) struct ConsumerLoop<'a> {
    subscription: &'a Subscription,
    cluster: &'a Cluster,
    handler: &'a mut dyn Handler,
    group: Group,
    topic: TopicIdentity,
    decoding: DecodingSource,
    /// Made anew whenever the partitions change, so that nothing of an earlier claim is on its way.
    fetcher: Fetcher<Result<DecodedMessages, KafkaError>>,
    first_offsets: Vec<i64>,
    cursors: BTreeMap<i32, Cursor>,
    joined: bool,
    rebalance_trigger: Option<RebalanceTrigger>,
    meter: ConsumerMetrics<'a>,
    last_commit: Option<Instant>,
    last_publish: Instant,
    last_identified: Instant,
}

impl<'a> ConsumerLoop<'a> {
    pub fn new(
        subscription: &'a Subscription,
        cluster: &'a Cluster,
        member: &Member,
        handler: &'a mut dyn Handler,
    ) -> Result<Self, KafkaError> {
        let topic = cluster.identify(&subscription.table.topic)?;
        let decoding = DecodingSource::new(cluster, &subscription.table, topic.id)?;
        Ok(Self {
            topic,
            group: Group::join(subscription, cluster, member).map_err(cluster.failed("joining a group"))?,
            fetcher: Fetcher::default(),
            decoding,
            first_offsets: cluster.first_offsets(&subscription.table)?,
            subscription,
            cluster,
            handler,
            cursors: BTreeMap::new(),
            joined: false,
            rebalance_trigger: None,
            meter: ConsumerMetrics::new(subscription),
            last_commit: None,
            last_publish: Instant::now(),
            last_identified: Instant::now(),
        })
    }

    pub fn run(mut self, worker: &Worker) -> Result<(), Failure> {
        let mut wait = MIN_WAIT;
        while !worker.is_stopping() {
            self.rebalance()?;
            self.receive(wait)?;
            let has_uncommitted = self.handler.tick(&self.quiet())? || self.has_advanced();
            let should_commit = has_uncommitted && self.is_commit_due();
            if should_commit {
                self.commit()?;
            }
            wait = self.next_wait(has_uncommitted && !should_commit);
            if let Some((partition, cause)) = self.fetcher.trouble() {
                worker.waiting(&format!("partition {partition} of {} cannot be read: {cause}", self.group.topic()));
            } else if should_commit
                || (!has_uncommitted && self.joined && self.cursors.values().all(|cursor| cursor.end.is_some()))
            {
                worker.ready();
            }
            if self.last_publish.elapsed() >= PUBLISH_EVERY {
                self.publish_offsets(CommitMode::Async);
            }
            if self.last_identified.elapsed() >= IDENTIFY_EVERY {
                self.cluster.check_unchanged(&self.subscription.table.topic, self.topic.id)?;
                self.last_identified = Instant::now();
            }
        }
        if self.has_advanced() {
            self.commit()?;
        }
        if self.cluster.outage().is_none() {
            self.publish_offsets(CommitMode::Sync);
        }
        Ok(())
    }

    fn next_wait(&self, owes_commit: bool) -> Duration {
        if owes_commit {
            self.handler.commit_every().saturating_sub(self.since_commit()).clamp(MIN_WAIT, MAX_WAIT)
        } else if self.joined {
            MAX_WAIT
        } else {
            JOINING_WAIT
        }
    }

    fn receive(&mut self, wait: Duration) -> Result<(), Failure> {
        let (cluster, table) = (self.cluster, &self.subscription.table);
        let deliveries = self.fetcher.receive(wait).map_err(|error| self.explain(error))?;
        // JSON does not say which columns it was written with, and a newer row would be misread without a word.
        let can_change = !matches!(table.kind, TableKind::Rejects | TableKind::Loads | TableKind::Shuffle);
        if can_change && table.encoding == Encoding::Json && deliveries.iter().any(|delivery| delivery.taken.is_some())
        {
            cluster.check_current(table)?;
        }
        deliveries.into_iter().try_for_each(|delivery| self.apply(delivery))
    }

    fn apply(&mut self, delivery: Delivery<Result<DecodedMessages, KafkaError>>) -> Result<(), Failure> {
        let (Delivery { partition, taken, next, end }, started) = (delivery, Instant::now());
        let cursor = self.cursors.get_mut(&partition).ok_or("messages came for a partition that is not claimed")?;
        if let Some(DecodedMessages { decoded: Decoded { rows, deleted, replaced_at, bad }, arrived }) =
            taken.transpose()?
        {
            let rejecter =
                TopicRejecter { cluster: self.cluster, table: &self.subscription.table, topic_id: self.topic.id };
            rejecter.reject(RejectCode::Undecodable, &bad)?;
            self.meter.decoded(&rows, arrived);
            if replaced_at.is_some() {
                self.handler.replace(partition)?;
            }
            self.handler.apply(rows, deleted)?;
            self.meter.worked(started);
            cursor.last_active = Instant::now();
        }
        (cursor.next, cursor.end) = (next, Some(end));
        Ok(())
    }

    fn explain(&self, error: FetchError) -> KafkaError {
        let failed = self.cluster.failed(DOING);
        match error {
            FetchError::OutOfRange { partition, offset } => {
                self.check_offset(partition, offset).err().unwrap_or_else(|| failed(error.to_string()))
            }
            FetchError::Refused(code) => match RDKafkaRespErr::try_from(i32::from(code)).map(Code::from) {
                Ok(code) => self.cluster.error_for_code(DOING, code, format!("{}: {code}", self.group.topic())),
                Err(_) => failed(error.to_string()),
            },
            other => failed(other.to_string()),
        }
    }

    fn check_offset(&self, partition: i32, wanted: i64) -> Result<(), KafkaError> {
        let topic = self.group.topic().to_owned();
        match self.cluster.offsets(&topic, partition)? {
            (first, _) if wanted < first => Err(KafkaError::Gap { topic, partition, wanted, first }),
            (_, end) if wanted > end => Err(KafkaError::Rewound { topic, partition, wanted, end }),
            _ => Ok(()),
        }
    }

    fn rebalance(&mut self) -> Result<(), Failure> {
        // The client reconnects by itself; anything else ends this attempt.
        let is_transient = |error: &ClientError| {
            matches!(
                error.rdkafka_error_code(),
                Some(Code::BrokerTransportFailure | Code::AllBrokersDown | Code::Resolve)
            )
        };
        if let Some(error) = self.group.poll_events().into_iter().find(|error| !is_transient(error)) {
            let group = format!("the group {}", self.cluster.name(&self.subscription.group));
            return Err(self.cluster.client_error(DOING, &group, &error).into());
        }
        for rebalance in self.group.take_rebalances() {
            let (Rebalance::Gained(partitions) | Rebalance::Lost(partitions)) = &rebalance;
            match rebalance {
                Rebalance::Gained(_) => self.claim(partitions)?,
                Rebalance::Lost(_) => self.release(partitions)?,
            }
            if !partitions.is_empty() {
                self.cursors.values_mut().for_each(|cursor| cursor.end = None);
                let offsets = Vec::from_iter(self.cursors.iter().map(|(&partition, cursor)| (partition, cursor.next)));
                let brokers = Arc::clone(&self.cluster.brokers);
                self.fetcher = Fetcher::start(brokers, self.group.topic(), &offsets, self.decoding.clone());
            }
        }
        if let Some(rebalance_trigger) = &mut self.rebalance_trigger
            && rebalance_trigger.advance().map_err(self.cluster.failed(DOING))?
        {
            self.rebalance_trigger = None;
        }
        Ok(())
    }

    fn claim(&mut self, partitions: &[i32]) -> Result<(), Failure> {
        let replacements = self.cluster.replacements(&self.subscription.table)?;
        for (&partition, position) in partitions.iter().zip(self.handler.claim(partitions)?) {
            if !position.is_in(self.topic) {
                return Err(KafkaError::Recreated { topic: self.group.topic().to_owned() }.into());
            }
            let committed = position.offset;
            let mut next = committed.max(self.first_offsets[partition as usize]);
            if let Some(&replaced_at) = replacements.get(&partition).filter(|offset| next <= **offset) {
                self.handler.replace(partition)?;
                next = replaced_at + 1;
            }
            self.cursors.insert(partition, Cursor { committed, next, end: None, last_active: Instant::now() });
            debug!(group = self.subscription.group, partition, offset = next, "claimed");
        }
        self.group.accept().map_err(self.cluster.failed(DOING))?;
        // A member that is given every partition knows that none is left without an owner.
        if !std::mem::replace(&mut self.joined, true)
            && partitions.len() < self.subscription.table.topic.partitions as usize
        {
            self.rebalance_trigger = Some(RebalanceTrigger::new(self.cluster, &self.subscription.group));
        }
        Ok(())
    }

    fn release(&mut self, partitions: &[i32]) -> Result<(), Failure> {
        debug!(group = self.subscription.group, ?partitions, "lost");
        for partition in partitions.iter().filter(|partition| self.cursors.remove(partition).is_some()) {
            self.handler.release(*partition)?;
        }
        tidemark_failpoint::hit_in("group.after-revoke", &self.subscription.table.name);
        Ok(())
    }

    fn quiet(&self) -> Vec<(i32, Duration)> {
        self.cursors.iter().filter_map(|(&partition, cursor)| Some((partition, cursor.quiet()?))).collect()
    }

    fn has_advanced(&self) -> bool {
        self.cursors.values().any(|cursor| cursor.next != cursor.committed)
    }

    fn since_commit(&self) -> Duration {
        self.last_commit.map_or(Duration::MAX, |last| last.elapsed())
    }

    fn is_commit_due(&self) -> bool {
        let waited = self.since_commit();
        let is_time =
            waited >= self.handler.commit_every() && (waited >= COMMIT_EVERY_IN_BACKLOG || !self.is_in_backlog());
        is_time || self.handler.is_full()
    }

    /// Whether more is waiting than has been read since the last commit.
    fn is_in_backlog(&self) -> bool {
        let read: i64 = self.cursors.values().map(|cursor| cursor.next - cursor.committed).sum();
        self.cursors.values().filter_map(|cursor| Some((cursor.end?.offset - cursor.next).max(0))).sum::<i64>() > read
    }

    fn commit(&mut self) -> Result<(), Failure> {
        let table = &self.subscription.table;
        let advance = |(&partition, cursor): (&i32, &Cursor)| Advance {
            partition,
            from: cursor.committed,
            to: Position::new(cursor.next, self.topic),
        };
        let advances: Vec<_> = self.cursors.iter().map(advance).collect();
        let started = Instant::now();
        self.handler.commit(&advances, &TopicRejecter { cluster: self.cluster, table, topic_id: self.topic.id })?;
        self.meter.committed(started);
        self.cursors.values_mut().for_each(|cursor| cursor.committed = cursor.next);
        self.last_commit = Some(Instant::now());
        self.publish_offsets(CommitMode::Async);
        Ok(())
    }

    fn publish_offsets(&mut self, mode: CommitMode) {
        let reached =
            |(&partition, cursor): (_, &Cursor)| (partition, cursor.committed, self.handler.watermark(partition));
        let offsets = Vec::from_iter(self.cursors.iter().map(reached));
        self.group.publish_offsets(&offsets, mode);
        self.last_publish = Instant::now();
    }
}
