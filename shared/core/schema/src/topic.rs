//! Kafka topics: Tidemark's own, and those that a `kafka` source reads.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tidemark_types::Span;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topic {
    /// Without the deployment's prefix.
    pub name: String,
    pub partitions: i32,
    /// `None` keeps messages for good.
    pub retention: Option<Span>,
    pub compacted: bool,
    /// How long every message is safe from compaction.
    pub uncompacted_for: Option<Span>,
}

/// How rows are written in messages: one to a message, or with arrow, for a stream, many.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Encoding {
    Avro,
    Json,
    Arrow,
}

/// A topic that somebody else writes. Its `Debug` leaves the password out.
#[derive(Clone)]
pub struct ForeignTopic {
    pub name: String,
    pub schema: Option<String>,
    pub registry: Option<url::Url>,
    /// The group that its reader gives as its own, and never joins.
    pub group: Option<String>,
    /// With `None`, it is in Tidemark's own cluster, and the rest does not apply.
    pub brokers: Option<String>,
    pub tls: bool,
    pub authority: Option<PathBuf>,
    /// The mechanism as SASL names it, the user and the password.
    pub login: Option<[String; 3]>,
    /// Where the offsets reached are kept.
    pub changelog: Topic,
}

impl Topic {
    /// For a table that has no topic, such as a model.
    pub fn none() -> Self {
        Self::changelog(String::new(), 0)
    }

    /// A topic that keeps the newest value of each key for good.
    pub fn changelog(name: String, partitions: i32) -> Self {
        Self { name, partitions, retention: None, compacted: true, uncompacted_for: None }
    }

    /// Whether it holds Tidemark's own state, and no table's rows.
    pub fn is_changelog(&self) -> bool {
        self.compacted && self.name.contains("._")
    }
}

impl ForeignTopic {
    /// Names the topic in Tidemark's records, where its own name could be that of one of ours.
    pub fn handle(&self) -> String {
        format!("{}/{}", self.changelog.name, self.name)
    }
}

impl std::fmt::Debug for ForeignTopic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "ForeignTopic({})", self.name)
    }
}
