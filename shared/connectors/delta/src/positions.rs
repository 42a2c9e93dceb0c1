//! Stores and reads how far a table has been fed from its topic, as application transactions in its log. Topics are
//! named with the deployment's prefix.

use tidemark_schema::{Position, TopicId};

use crate::properties::POSITION_PREFIX;
use crate::{AppTransaction, LakeError, Log};

/// The application transaction that is set once rows are known to be permanently missing from a table.
const INCOMPLETE: &str = "incomplete";

fn offset_name(topic: &str, partition: i32) -> String {
    format!("{POSITION_PREFIX}{topic}/{partition}")
}

fn topic_id_name(topic: &str) -> String {
    format!("{POSITION_PREFIX}{topic}/id")
}

impl AppTransaction {
    /// Advances the positions of partitions. Each move is the partition's number, the offset that it must be at (`None`
    /// for any), and its new position.
    pub fn positions(topic: &str, moves: impl IntoIterator<Item = (i32, Option<i64>, Position)>) -> Vec<Self> {
        let mut app_transactions = Vec::new();
        let mut topic_id = None;
        for (partition, from, to) in moves {
            app_transactions.push(Self { name: offset_name(topic, partition), from, to: to.offset });
            topic_id = topic_id.or(to.topic_id);
        }
        if let Some(TopicId(id)) = topic_id {
            app_transactions.push(Self { name: topic_id_name(topic), from: None, to: id });
        }
        app_transactions
    }

    /// Sets every partition's position, whatever it was. A running writer notices, and goes on from there.
    pub fn reset(topic: &str, positions: &[Position]) -> Vec<Self> {
        Self::positions(topic, (0..).zip(positions).map(|(partition, &position)| (partition, None, position)))
    }

    /// Marks the table as having lost rows permanently, for [`Log::is_incomplete`].
    pub fn incomplete() -> Self {
        Self { name: INCOMPLETE.to_owned(), from: None, to: 1 }
    }
}

impl Log {
    /// The next offset to read from a partition of the topic, which is 0 if nothing is stored yet.
    pub async fn position(&mut self, topic: &str, partition: i32) -> Result<Position, LakeError> {
        let offset = self.app_version(&offset_name(topic, partition)).await?.unwrap_or(0);
        let topic_id = self.app_version(&topic_id_name(topic)).await?.map(TopicId);
        Ok(Position { offset, topic_id })
    }

    pub async fn positions(&mut self, topic: &str, partitions: i32) -> Result<Vec<Position>, LakeError> {
        let mut positions = Vec::new();
        for partition in 0..partitions {
            positions.push(self.position(topic, partition).await?);
        }
        Ok(positions)
    }

    pub async fn is_incomplete(&mut self) -> Result<bool, LakeError> {
        Ok(self.app_version(INCOMPLETE).await?.is_some())
    }
}
