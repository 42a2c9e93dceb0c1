//! Membership of a consumer group, with rebalances handed to the loop instead of handled inside a callback. The client
//! is told to take none of its partitions, because the fetching is ours.

use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{Offset, TopicPartitionList};
use tidemark_types::Timestamp;

use super::Sharing;
use crate::clients::{self, DetachOnDrop, log_quietly};
use crate::{Cluster, Member, Subscription};

/// A poll serves one event, and does not say whether there was any. Each commit of offsets leaves one.
const EVENTS_PER_TURN: usize = 8;

/// A change to the partitions that this member is to read.
pub(super) enum Rebalance {
    /// The group waits until this is [accepted](Group::accept).
    Gained(Vec<i32>),
    Lost(Vec<i32>),
}

pub(super) struct Group {
    consumer: DetachOnDrop<Context>,
}

struct Context {
    topic: String,
    sharing: Sharing,
    partitions: i32,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    rebalances: Vec<Rebalance>,
    owes_answer: bool,
    closing: bool,
}

log_quietly!(Context);

impl Context {
    /// The partitions to read for an assignment. When a topic is read whole, partition 0 stands for all of it.
    fn partitions_to_read(&self, assignment: &TopicPartitionList) -> Vec<i32> {
        let assignment: Vec<_> = assignment.elements().iter().map(|element| element.partition()).collect();
        match self.sharing {
            Sharing::ByPartition => assignment,
            Sharing::Whole => (0..self.partitions).filter(|_| assignment.contains(&0)).collect(),
        }
    }
}

impl ConsumerContext for Context {
    // librdkafka needs an answer to every event. It refuses one only after a fatal error, which the next poll returns.
    fn rebalance(&self, consumer: &BaseConsumer<Self>, event: RDKafkaRespErr, assignment: &mut TopicPartitionList) {
        let mut state = self.state.lock();
        let partitions = self.partitions_to_read(assignment);
        if event != RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            let _ = consumer.incremental_unassign(&TopicPartitionList::new());
            state.rebalances.push(Rebalance::Lost(partitions));
        } else if state.closing {
            let _ = assign_nothing(consumer);
        } else {
            state.owes_answer = true;
            state.rebalances.push(Rebalance::Gained(partitions));
        }
    }
}

/// Answers an assignment without letting the client fetch any partition.
fn assign_nothing(consumer: &BaseConsumer<Context>) -> KafkaResult<()> {
    consumer.incremental_assign(&TopicPartitionList::new())
}

impl Group {
    pub fn join(subscription: &Subscription, cluster: &Cluster, member: &Member) -> KafkaResult<Self> {
        let Subscription { group, table, sharing, .. } = subscription;
        let (topic, partitions) = (cluster.name(&table.topic.name), table.topic.partitions);
        let context = Context { topic, sharing: *sharing, partitions, state: Mutex::default() };
        let consumer: BaseConsumer<_> =
            clients::static_member(&cluster.brokers, &cluster.name(group), &member.id).create_with_context(context)?;
        let group = Self { consumer: consumer.into() };
        group.consumer.subscribe(&[group.topic()])?;
        Ok(group)
    }

    pub fn topic(&self) -> &str {
        &self.consumer.context().topic
    }

    /// Serves the client's events as far as the first rebalance, which must be answered before the next. Polling also
    /// tells the group that we are alive. Returns the errors among the events.
    pub fn poll_events(&self) -> Vec<KafkaError> {
        let turns = (0..EVENTS_PER_TURN).take_while(|_| self.consumer.context().state.lock().rebalances.is_empty());
        turns.filter_map(|_| self.consumer.poll(Duration::ZERO)?.err()).collect()
    }

    pub fn take_rebalances(&self) -> Vec<Rebalance> {
        std::mem::take(&mut self.consumer.context().state.lock().rebalances)
    }

    pub fn accept(&self) -> KafkaResult<()> {
        self.consumer.context().state.lock().owes_answer = false;
        assign_nothing(&self.consumer)
    }

    /// Tells the group how far we are, for whoever watches lag and watermarks. No consumer starts from these offsets.
    pub fn publish_offsets(&self, offsets: &[(i32, i64, Option<Timestamp>)], mode: CommitMode) {
        let mut list = TopicPartitionList::new();
        let add = |&(partition, offset, watermark): &(_, _, Option<Timestamp>)| {
            let mut entry = list.add_partition(self.topic(), partition);
            watermark.inspect(|watermark| entry.set_metadata(watermark.micros().to_string()));
            entry.set_offset(Offset::Offset(offset))
        };
        if offsets.iter().try_for_each(add).is_ok() && !offsets.is_empty() {
            let _ = self.consumer.commit(&list, mode);
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let mut state = self.consumer.context().state.lock();
        state.closing = true;
        if state.owes_answer {
            let _ = assign_nothing(&self.consumer);
        }
    }
}
