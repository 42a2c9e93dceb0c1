//! Read positions in a topic, and the topic ids that say whether a stored position is still valid.

/// Tells a topic from an earlier one of the same name, whose offsets meant other messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct TopicId(pub i64);

/// A topic as the brokers have it now, for judging the ids that were stored earlier.
#[derive(Clone, Copy, Debug)]
pub struct TopicIdentity {
    pub id: TopicId,
    /// Whether an operator has confirmed that this topic keeps the offsets of its predecessor, as after a migration.
    pub is_successor: bool,
}

/// How far a partition has been read. It is stored with whatever was made of the rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Position {
    /// The next offset to read.
    pub offset: i64,
    /// `None` before the first commit, and under `tidemark run`.
    pub topic_id: Option<TopicId>,
}

impl TopicId {
    /// The id reported by brokers that have no topic ids.
    pub const UNKNOWN: Self = Self(0);

    /// Whether the two ids are known to be of different topics.
    pub fn differs_from(self, other: Self) -> bool {
        self != other && self != Self::UNKNOWN && other != Self::UNKNOWN
    }
}

impl TopicIdentity {
    /// Whether offsets that were stored under `stored` are valid in this topic.
    pub fn continues(self, stored: TopicId) -> bool {
        self.is_successor || !self.id.differs_from(stored)
    }
}

impl Position {
    pub fn new(offset: i64, topic: TopicIdentity) -> Self {
        Self { offset, topic_id: Some(topic.id) }
    }

    /// Whether the offset means anything in this topic.
    pub fn is_in(self, topic: TopicIdentity) -> bool {
        self.topic_id.is_none_or(|stored| topic.continues(stored))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_two_known_ids_that_differ_mean_a_recreated_topic() {
        let continues =
            |now, stored| TopicIdentity { id: TopicId(now), is_successor: false }.continues(TopicId(stored));
        assert!(continues(7, 7) && continues(0, 7) && continues(7, 0));
        assert!(!continues(7, 8));
    }
}
