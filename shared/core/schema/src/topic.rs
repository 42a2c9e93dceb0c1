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
    /// `None` keeps messages permanently.
    pub retention: Option<Span>,
    pub compacted: bool,
    /// Kafka's `min.compaction.lag.ms`: a message stays for this long even if a newer one has the same key.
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
    /// The text of the Avro schema that the pipeline file names.
    pub schema: Option<String>,
    /// The address of the schema registry.
    pub registry: Option<url::Url>,
    /// The consumer group id that the reader reports. The reader never joins the group.
    pub group: Option<String>,
    /// `None` if the topic is in Tidemark's own cluster; `tls`, `authority` and `login` then do not apply.
    pub brokers: Option<String>,
    pub tls: bool,
    /// The file with the certificate authority to trust.
    pub authority: Option<PathBuf>,
    /// The mechanism as SASL names it, the user and the password.
    pub login: Option<[String; 3]>,
    /// The changelog that stores how far the topic has been read.
    pub changelog: Topic,
}

impl Topic {
    /// A placeholder for a table that has no topic, such as a model.
    pub fn none() -> Self {
        Self::changelog(String::new(), 0)
    }

    /// A topic that keeps the newest value of each key permanently.
    pub fn changelog(name: String, partitions: i32) -> Self {
        Self { name, partitions, retention: None, compacted: true, uncompacted_for: None }
    }

    /// Whether the topic holds Tidemark's own state, and no table's rows. A table's topic can be compacted too, but
    /// only internal topics have `._` in their names, as in `shop.daily._state`.
    pub fn is_changelog(&self) -> bool {
        self.compacted && self.name.contains("._")
    }
}

impl ForeignTopic {
    /// The topic's name in Tidemark's records. Its plain name could collide with that of one of Tidemark's topics.
    pub fn handle(&self) -> String {
        format!("{}/{}", self.changelog.name, self.name)
    }
}

impl std::fmt::Debug for ForeignTopic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "ForeignTopic({})", self.name)
    }
}
