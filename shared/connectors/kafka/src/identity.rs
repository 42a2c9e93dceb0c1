//! Telling a topic from an earlier one of the same name, by its id.
//!
//! A topic is *pinned* when the [registry](crate::registry) has recorded its id. A *successor* is a topic with a new id
//! that an operator has declared to continue the old one, offset for offset, as after a move to another cluster.

use rdkafka::error::RDKafkaErrorCode as Code;
use tidemark_schema::{Topic, TopicId, TopicIdentity};

use crate::admin::{AdminError, TopicDescription};
use crate::registry::{PinnedTopic, RegistryRecord};
use crate::{Cluster, KafkaError};

pub(crate) const DESCRIBING: &str = "describing a topic";

/// What [`Cluster::accept_new_id`] has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acceptance {
    /// The topic is now pinned as a successor.
    Accepted,
    /// The topic was already pinned with this id.
    Unchanged,
    /// Not accepted: the topic is a changelog with a new id and no records. Either its state was lost and not moved, or
    /// it never had any.
    EmptyChangelog,
}

impl Cluster {
    /// A topic's id, and how many partitions it has.
    pub fn describe(&self, topic: &str) -> Result<(TopicId, i32), KafkaError> {
        let topic = self.name(topic);
        let answers = self.describe_topics(std::slice::from_ref(&topic));
        let answer = answers.and_then(|mut answers| answers.remove(&topic).unwrap_or(Err(Code::BadMessage.into())));
        match answer {
            Ok(TopicDescription { id, partitions, .. }) => Ok((id, partitions)),
            Err(AdminError { code: Code::UnknownTopicOrPartition, .. }) => Err(KafkaError::Deleted { topic }),
            Err(error) => Err(self.error_for_code(DESCRIBING, error.code, format!("{topic}: {error}"))),
        }
    }

    /// Fails if the topic is not there, or no longer has the partitions it should.
    pub fn identify(&self, topic: &Topic) -> Result<TopicIdentity, KafkaError> {
        self.identify_by_id(&topic.name, self.current_id(topic)?)
    }

    /// The identity of a topic that has `id` now, and is known to the registry as `name`.
    pub fn identify_by_id(&self, name: &str, id: TopicId) -> Result<TopicIdentity, KafkaError> {
        let is_successor = self.pinned_topic(name)?.is_some_and(|pin| pin.is_successor && pin.id == id);
        Ok(TopicIdentity { id, is_successor })
    }

    /// Pins a topic that is not pinned yet, and fails if it is pinned with another id. Without this, a changelog that
    /// was deleted and created again would pass for one that has no state yet.
    pub fn check_pinned(&self, topic: &Topic) -> Result<TopicId, KafkaError> {
        let id = self.current_id(topic)?;
        match self.pinned_topic(&topic.name)? {
            Some(pin) if pin.id.differs_from(id) => {
                return Err(KafkaError::Recreated { topic: self.name(&topic.name) });
            }
            // The topic was pinned when the brokers gave no ids. Now they do, so a recreated topic can be noticed.
            Some(pin) if pin.id == TopicId::UNKNOWN && id != pin.id => {
                self.register([RegistryRecord::Topic(PinnedTopic { id, ..pin })])?
            }
            Some(_) => {}
            None => self.register([RegistryRecord::Topic(PinnedTopic::new(&topic.name, id))])?,
        }
        Ok(id)
    }

    /// Pins a topic with its present id, and forgets any earlier topic of that name. A rebuild does this to accept that
    /// the earlier one is lost.
    pub fn pin(&self, topic: &Topic) -> Result<(), KafkaError> {
        self.register([RegistryRecord::Topic(PinnedTopic::new(&topic.name, self.current_id(topic)?))])
    }

    /// Fails if a topic in use has been recreated or has gained partitions: the client would carry on and say nothing.
    /// The check passes while Kafka does not answer.
    pub fn check_unchanged(&self, topic: &Topic, known: TopicId) -> Result<(), KafkaError> {
        if self.outage().is_some() {
            return Ok(());
        }
        match self.current_id(topic) {
            Ok(id) if id.differs_from(known) => Err(KafkaError::Recreated { topic: self.name(&topic.name) }),
            Err(error) if !error.is_transient() => Err(error),
            _ => Ok(()),
        }
    }

    /// Pins one of our topics as a successor, for `tidemark topics --accept-new-ids`. Offsets that were stored under
    /// its old id then stay valid.
    pub fn accept_new_id(&self, topic: &Topic) -> Result<Acceptance, KafkaError> {
        let id = self.current_id(topic)?;
        let has_new_id = self.pinned_topic(&topic.name)?.is_some_and(|pin| pin.id.differs_from(id));
        // An empty changelog may be one that was not moved. A table's consumers would notice that by their stored
        // offsets, but a changelog would just start with no state.
        if has_new_id && topic.is_changelog() && self.extents(&topic.name)?.iter().all(|extent| extent.end == 0) {
            return Ok(Acceptance::EmptyChangelog);
        }
        self.accept_successor(&topic.name, id)
    }

    /// Like [`accept_new_id`](Self::accept_new_id), but the caller gives the topic's `id` and its `name` in the
    /// registry. So it also serves for the topic of a `kafka` source, which may be in another cluster.
    pub fn accept_successor(&self, name: &str, id: TopicId) -> Result<Acceptance, KafkaError> {
        let previous = self.pinned_topic(name)?;
        if previous.as_ref().is_some_and(|pin| pin.id == id) {
            return Ok(Acceptance::Unchanged);
        }
        let pin = PinnedTopic { id, is_successor: true, ..previous.unwrap_or_else(|| PinnedTopic::new(name, id)) };
        self.register([RegistryRecord::Topic(pin)])?;
        Ok(Acceptance::Accepted)
    }

    fn current_id(&self, topic: &Topic) -> Result<TopicId, KafkaError> {
        let (id, found) = self.describe(&topic.name)?;
        self.check_partitions(topic, found)?;
        Ok(id)
    }

    pub(crate) fn check_partitions(&self, topic: &Topic, found: i32) -> Result<(), KafkaError> {
        if found == topic.partitions {
            return Ok(());
        }
        Err(KafkaError::Repartitioned { topic: self.name(&topic.name), expected: topic.partitions, found })
    }
}
