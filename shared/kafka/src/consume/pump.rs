use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdkafka::consumer::CommitMode;
use rdkafka::error::{KafkaError as ClientError, RDKafkaErrorCode as Code};
use tidemark_codec::{Decoded, Decoder, Fetched};
use tidemark_pipeline::{Encoding, Kind, Position, RejectCode, TopicId};
use tidemark_workers::{Failure, Worker};
use tracing::debug;

use super::group::{Group, Rebalance};
use super::meter::Meter;
use super::nudge::Nudge;
use crate::{Advance, Cluster, Handler, KafkaError, Member, Rejecter, Subscription};

const POLL_WAIT: Duration = Duration::from_millis(100);
const MESSAGES_PER_POLL: usize = 16_384;
const BYTES_PER_POLL: usize = 8 << 20;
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
    fetched: Fetched,
    /// When its last message came, or it was claimed.
    active: Instant,
    /// `None` until Kafka has answered for this claim; before that, the client's position may be from an older one.
    at_end: Option<bool>,
}

pub(super) struct Pump<'a> {
    subscription: &'a Subscription,
    cluster: &'a Cluster,
    handler: &'a mut dyn Handler,
    group: Group,
    topic_id: TopicId,
    decoder: Decoder,
    first_offsets: Vec<i64>,
    cursors: BTreeMap<i32, Cursor>,
    joined: bool,
    nudge: Option<Nudge>,
    meter: Meter<'a>,
    last_commit: Option<Instant>,
    last_publish: Instant,
    last_identified: Instant,
}

impl<'a> Pump<'a> {
    pub fn new(
        subscription: &'a Subscription,
        cluster: &'a Cluster,
        member: &Member,
        handler: &'a mut dyn Handler,
    ) -> Result<Self, KafkaError> {
        let decoder = cluster.current_decoder(&subscription.table)?;
        Ok(Self {
            topic_id: cluster.identify(&subscription.table.topic)?,
            group: Group::join(subscription, cluster, member).map_err(cluster.failed("joining a group"))?,
            decoder,
            first_offsets: cluster.first_offsets(&subscription.table)?,
            subscription,
            cluster,
            handler,
            cursors: BTreeMap::new(),
            joined: false,
            nudge: None,
            meter: Meter::new(subscription),
            last_commit: None,
            last_publish: Instant::now(),
            last_identified: Instant::now(),
        })
    }

    pub fn run(mut self, worker: &Worker) -> Result<(), Failure> {
        while !worker.is_stopping() {
            self.poll()?;
            self.rebalance()?;
            self.apply()?;
            let has_news = self.handler.tick(&self.quiet())? || self.has_advanced();
            if has_news && self.is_due() {
                self.commit()?;
                worker.ready();
            } else if !has_news && self.joined && self.cursors.values().all(|cursor| cursor.at_end.is_some()) {
                worker.ready();
            }
            if self.last_publish.elapsed() >= PUBLISH_EVERY {
                self.publish(CommitMode::Async);
            }
            if self.last_identified.elapsed() >= IDENTIFY_EVERY {
                self.cluster.check_unchanged(&self.subscription.table.topic, self.topic_id)?;
                self.last_identified = Instant::now();
            }
        }
        if self.has_advanced() {
            self.commit()?;
        }
        if self.cluster.outage().is_none() {
            self.publish(CommitMode::Sync);
        }
        Ok(())
    }

    /// Collects what the client has ready.
    fn poll(&mut self) -> Result<(), KafkaError> {
        let (mut errors, mut messages, mut bytes) = (Vec::new(), 0, 0);
        let has_header = matches!(self.subscription.table.kind, Kind::Window | Kind::Regroup);
        self.group.inbox.attach();
        while messages < MESSAGES_PER_POLL && bytes < BYTES_PER_POLL && errors.is_empty() {
            let received =
                self.group.inbox.receive(if messages == 0 { POLL_WAIT } else { Duration::ZERO }, |message| {
                    match (message.error(), self.cursors.get_mut(&message.partition())) {
                        (None, Some(cursor)) if message.offset() >= cursor.next => {
                            cursor.fetched.push(message.offset(), message.key(), message.value());
                            (cursor.next, cursor.at_end) = (message.offset() + 1, Some(false));
                            bytes += message.value().map_or(0, <[u8]>::len);
                            has_header.then(|| self.meter.fetched(message));
                        }
                        (Some(Code::PartitionEOF), Some(cursor)) => cursor.at_end = Some(true),
                        (None | Some(Code::PartitionEOF), _) => {}
                        (Some(code), _) => errors.push(ClientError::MessageConsumption(code)),
                    }
                });
            if received == 0 {
                break;
            }
            messages += received;
        }
        if messages > 0 {
            for (partition, position) in self.group.positions().map_err(self.cluster.failed(DOING))? {
                if let Some(cursor) = self.cursors.get_mut(&partition).filter(|cursor| cursor.at_end.is_some()) {
                    cursor.next = cursor.next.max(position);
                }
            }
        }
        errors.into_iter().chain(self.group.serve()).try_for_each(|error| self.judge(&error))
    }

    /// The client reconnects by itself; anything else ends this attempt.
    fn judge(&self, error: &ClientError) -> Result<(), KafkaError> {
        match error {
            ClientError::MessageConsumption(Code::BrokerTransportFailure | Code::AllBrokersDown | Code::Resolve) => {
                Ok(())
            }
            ClientError::MessageConsumption(Code::AutoOffsetReset) => {
                self.cursors.iter().try_for_each(|(&partition, cursor)| self.check_offset(partition, cursor.next))?;
                Err(self.cluster.failed(DOING)(error))
            }
            _ => Err(self.cluster.failed(DOING)(error)),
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
        for news in self.group.news() {
            match news {
                Rebalance::Gained(partitions) => self.claim(&partitions)?,
                Rebalance::Lost(partitions) => {
                    debug!(group = self.subscription.group, ?partitions, "lost");
                    for partition in partitions.into_iter().filter(|partition| self.cursors.remove(partition).is_some())
                    {
                        self.handler.release(partition)?;
                    }
                    tidemark_failpoint::hit_in("group.after-revoke", &self.subscription.table.name);
                }
            }
        }
        if let Some(nudge) = &mut self.nudge
            && nudge.advance().map_err(self.cluster.failed(DOING))?
        {
            self.nudge = None;
        }
        Ok(())
    }

    fn claim(&mut self, partitions: &[i32]) -> Result<(), Failure> {
        let mut offsets = Vec::new();
        for (&partition, position) in partitions.iter().zip(self.handler.claim(partitions)?) {
            if !position.is_in(self.topic_id) {
                return Err(KafkaError::Recreated { topic: self.group.topic().to_owned() }.into());
            }
            let (committed, next) = (position.offset, position.offset.max(self.first_offsets[partition as usize]));
            let cursor = Cursor { committed, next, fetched: Fetched::default(), active: Instant::now(), at_end: None };
            self.cursors.insert(partition, cursor);
            offsets.push((partition, next));
        }
        debug!(group = self.subscription.group, ?offsets, "claimed");
        self.group.start(&offsets).map_err(self.cluster.failed(DOING))?;
        // A member that is given every partition knows that none is left without an owner.
        if !std::mem::replace(&mut self.joined, true)
            && partitions.len() < self.subscription.table.topic.partitions as usize
        {
            self.nudge = Some(Nudge::new(self.cluster, &self.subscription.group));
        }
        Ok(())
    }

    fn apply(&mut self) -> Result<(), Failure> {
        let (cluster, table) = (self.cluster, &self.subscription.table);
        let rejecter = Rejecter { cluster, table, topic_id: self.topic_id };
        // JSON does not say which columns it was written with, and a newer row would be misread without a word.
        let can_change = !matches!(table.kind, Kind::Rejects | Kind::Loads | Kind::Regroup);
        if can_change
            && table.encoding == Encoding::Json
            && self.cursors.values().any(|cursor| !cursor.fetched.is_empty())
        {
            cluster.check_current(table)?;
        }
        for (&partition, cursor) in self.cursors.iter_mut().filter(|(_, cursor)| !cursor.fetched.is_empty()) {
            let (started, fetched) = (Instant::now(), std::mem::take(&mut cursor.fetched));
            let mut decoded = self.decoder.decode(partition, &fetched)?;
            // What looks bad may be of a schema that is newer than the decoder.
            if !decoded.bad.is_empty() {
                self.decoder = cluster.current_decoder(table)?;
                decoded = self.decoder.decode(partition, &fetched)?;
            }
            let Decoded { rows, deleted, replaced_at, bad } = decoded;
            rejecter.reject(RejectCode::Undecodable, &bad)?;
            self.meter.decoded(&rows);
            if replaced_at.is_some() {
                self.handler.replace(partition)?;
            }
            self.handler.apply(rows, deleted)?;
            self.meter.worked(started);
            cursor.active = Instant::now();
        }
        Ok(())
    }

    /// Only a partition that is read to its end counts, so that a backlog is never taken for silence.
    fn quiet(&self) -> Vec<(i32, Duration)> {
        let at_end = self.cursors.iter().filter(|(_, cursor)| cursor.at_end == Some(true));
        at_end.map(|(&partition, cursor)| (partition, cursor.active.elapsed())).collect()
    }

    fn has_advanced(&self) -> bool {
        self.cursors.values().any(|cursor| cursor.next != cursor.committed)
    }

    fn is_due(&self) -> bool {
        let waited = self.last_commit.map_or(Duration::MAX, |last| last.elapsed());
        let is_time =
            waited >= self.handler.commit_every() && (waited >= COMMIT_EVERY_IN_BACKLOG || !self.is_in_backlog());
        is_time || self.handler.is_full()
    }

    /// Whether more is waiting than has been read since the last commit.
    fn is_in_backlog(&self) -> bool {
        let read: i64 = self.cursors.values().map(|cursor| cursor.next - cursor.committed).sum();
        let behind = self.cursors.iter().filter(|(_, cursor)| cursor.at_end != Some(true));
        behind.map(|(&partition, cursor)| (self.group.inbox.known_end(partition) - cursor.next).max(0)).sum::<i64>()
            > read
    }

    fn commit(&mut self) -> Result<(), Failure> {
        let table = &self.subscription.table;
        let advance = |(&partition, cursor): (&i32, &Cursor)| Advance {
            partition,
            from: cursor.committed,
            to: Position::new(cursor.next, self.topic_id),
        };
        let advances: Vec<_> = self.cursors.iter().map(advance).collect();
        let started = Instant::now();
        self.handler.commit(&advances, &Rejecter { cluster: self.cluster, table, topic_id: self.topic_id })?;
        self.meter.committed(started);
        self.cursors.values_mut().for_each(|cursor| cursor.committed = cursor.next);
        self.last_commit = Some(Instant::now());
        self.publish(CommitMode::Async);
        Ok(())
    }

    fn publish(&mut self, mode: CommitMode) {
        let offsets: Vec<_> = self.cursors.iter().map(|(&partition, cursor)| (partition, cursor.committed)).collect();
        self.group.publish(&offsets, mode);
        self.last_publish = Instant::now();
    }
}
