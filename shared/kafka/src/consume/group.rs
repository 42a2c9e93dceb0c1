//! Membership of a consumer group, with rebalances handed to the loop instead of handled inside a callback.

use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{Offset, TopicPartitionList};

use super::Sharing;
use crate::clients::{self, log_quietly};
use crate::native::Inbox;
use crate::{Cluster, Member, Subscription};

/// A change to the partitions that this member is to read.
pub(super) enum Rebalance {
    /// The group waits until this is answered with [`Group::start`].
    Gained(Vec<i32>),
    Lost(Vec<i32>),
}

pub(super) struct Group {
    pub inbox: Inbox<Context>,
}

pub(super) struct Context {
    topic: String,
    sharing: Sharing,
    partitions: i32,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    news: Vec<Rebalance>,
    owes_answer: bool,
    closing: bool,
}

log_quietly!(Context);

impl Context {
    /// When a topic is read whole, partition 0 stands for all of it.
    fn meant(&self, given: &TopicPartitionList) -> Vec<i32> {
        let given: Vec<_> = given.elements().iter().map(|element| element.partition()).collect();
        match self.sharing {
            Sharing::ByPartition => given,
            Sharing::Whole => (0..self.partitions).filter(|_| given.contains(&0)).collect(),
        }
    }

    fn list(&self, offsets: impl IntoIterator<Item = (i32, Offset)>) -> KafkaResult<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        offsets
            .into_iter()
            .try_for_each(|(partition, offset)| list.add_partition_offset(&self.topic, partition, offset))?;
        Ok(list)
    }
}

impl ConsumerContext for Context {
    // librdkafka needs an answer to every event. It refuses one only after a fatal error, which the next poll returns.
    fn rebalance(&self, consumer: &BaseConsumer<Self>, event: RDKafkaRespErr, given: &mut TopicPartitionList) {
        let mut state = self.state.lock();
        let partitions = self.meant(given);
        if event != RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            let assigned = consumer.assignment().unwrap_or_default();
            let held =
                partitions.iter().filter(|partition| assigned.find_partition(&self.topic, **partition).is_some());
            let held = self.list(held.map(|partition| (*partition, Offset::Invalid)));
            let _ = held.and_then(|held| consumer.incremental_unassign(&held));
            state.news.push(Rebalance::Lost(partitions));
        } else if state.closing {
            let _ = consumer.incremental_assign(&TopicPartitionList::new());
        } else {
            state.owes_answer = true;
            state.news.push(Rebalance::Gained(partitions));
        }
    }
}

impl Group {
    pub fn join(subscription: &Subscription, cluster: &Cluster, member: &Member) -> KafkaResult<Self> {
        let Subscription { group, table, sharing, .. } = subscription;
        let (topic, partitions) = (cluster.name(&table.topic.name), table.topic.partitions);
        let context = Context { topic, sharing: *sharing, partitions, state: Mutex::default() };
        let consumer: BaseConsumer<_> =
            clients::group_member(&cluster.brokers, &cluster.name(group), &member.id).create_with_context(context)?;
        let topic = consumer.context().topic.clone();
        let inbox = Inbox::new(consumer, &topic, partitions)?;
        inbox.consumer.subscribe(&[&topic])?;
        Ok(Self { inbox })
    }

    pub fn topic(&self) -> &str {
        &self.inbox.consumer.context().topic
    }

    /// Serves the client's events as far as the first rebalance, which must be answered before the next. Returns the
    /// errors among them.
    pub fn serve(&self) -> Vec<KafkaError> {
        let mut errors = Vec::new();
        // At least once, since that is what tells the group that we are alive.
        for _ in 0..self.inbox.events().max(1) {
            // A message comes this way only from a partition that the client has made anew, and would be out of order.
            let stray = || KafkaError::MessageConsumption(Code::UnknownPartition);
            errors.extend(self.inbox.consumer.poll(Duration::ZERO).map(|event| event.err().unwrap_or_else(stray)));
            if !self.inbox.consumer.context().state.lock().news.is_empty() {
                break;
            }
        }
        errors
    }

    pub fn news(&self) -> Vec<Rebalance> {
        std::mem::take(&mut self.inbox.consumer.context().state.lock().news)
    }

    /// Starts reading gained partitions at the given offsets.
    pub fn start(&self, offsets: &[(i32, i64)]) -> KafkaResult<()> {
        let list = self.list(offsets)?;
        self.inbox.consumer.context().state.lock().owes_answer = false;
        self.inbox.consumer.incremental_assign(&list)
    }

    /// The next offset to read in each partition that has been read from. Unlike a message's, it passes over markers.
    pub fn positions(&self) -> KafkaResult<Vec<(i32, i64)>> {
        let positions = self.inbox.consumer.position()?;
        let known = |element: &rdkafka::topic_partition_list::TopicPartitionListElem<'_>| match element.offset() {
            Offset::Offset(offset) => Some((element.partition(), offset)),
            _ => None,
        };
        Ok(positions.elements().iter().filter_map(known).collect())
    }

    /// Tells the group how far we are, for whoever watches lag. No consumer starts from these offsets.
    pub fn publish(&self, offsets: &[(i32, i64)], mode: CommitMode) {
        if !offsets.is_empty() {
            let _ = self.list(offsets).and_then(|list| self.inbox.consumer.commit(&list, mode));
        }
    }

    fn list(&self, offsets: &[(i32, i64)]) -> KafkaResult<TopicPartitionList> {
        self.inbox
            .consumer
            .context()
            .list(offsets.iter().map(|&(partition, offset)| (partition, Offset::Offset(offset))))
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let mut state = self.inbox.consumer.context().state.lock();
        state.closing = true;
        if state.owes_answer {
            let _ = self.inbox.consumer.incremental_assign(&TopicPartitionList::new());
        }
    }
}
