//! The pipeline file as written. The comments on these fields become the descriptions in its JSON Schema.

mod shorthand;
mod source;
mod stream;
mod text;
mod yaml;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
pub use shorthand::{Checks, Columns, FieldEntry};
pub use source::{FolderSpec, KafkaSpec, LoadMode, UrlSpec};
pub use stream::{Case, CsvSpec, DateOrder, DecimalMark, FieldSpec, HttpSpec, OnInvalid, StreamSpec};
pub use text::Text;
pub(crate) use yaml::parse;

/// A Tidemark pipeline.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Pipeline")]
pub struct PipelineSpec {
    /// Names the pipeline's topics, its folder in the lake and its schema in Postgres.
    pub name: Text,
    /// The kinds of record that arrive.
    #[schemars(with = "IndexMap<String, StreamSpec>")]
    pub streams: IndexMap<Text, StreamSpec>,
    /// Aggregates of a stream over event time.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, WindowSpec>")]
    pub windows: IndexMap<Text, WindowSpec>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Window")]
pub struct WindowSpec {
    /// The stream to aggregate.
    pub from: Text,
    /// The length of each window, such as 1h.
    pub tumble: Text,
    /// How far the watermark stays behind the greatest event time. 0s by default.
    pub watermark: Option<Text>,
    /// How long a partition is quiet before its windows close by the clock. 30s by default.
    pub idle: Option<Text>,
    #[serde(default)]
    pub late: Late,
    /// Rows for windows that the watermark has passed by more than this are diverted. No limit by default.
    pub amend_for: Option<Text>,
    /// An SQL condition that a row must meet to count.
    #[serde(rename = "where")]
    pub condition: Option<Text>,
    /// The columns to group by.
    #[serde(default)]
    pub by: Vec<Text>,
    /// The result's columns, each a call of count, sum, min, max or avg.
    #[schemars(with = "IndexMap<String, Text>")]
    pub select: IndexMap<Text, Text>,
    #[serde(default)]
    pub topic: TopicSpec,
    #[serde(default)]
    pub partition: PartitionSpec,
    /// Whether the newest revision of each row is also kept in a Postgres table.
    #[serde(default)]
    pub postgres: bool,
}

/// What becomes of a row whose window the watermark has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Late {
    /// It is counted, and the window gets a new revision.
    #[default]
    Amend,
    /// It goes to the window's late table.
    Divert,
}

/// How the topic is created.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Topic")]
pub struct TopicSpec {
    /// PIPELINE.NAME by default.
    pub name: Option<Text>,
    /// 6 by default.
    pub partitions: Option<Text>,
    /// 7d for a stream and 3d for a window by default.
    pub retention: Option<Text>,
}

/// The folders of the lake table: by arrival for a stream, by `window_start` for a window.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Partition")]
pub struct PartitionSpec {
    /// ingest_date for a stream and window_date for a window by default.
    pub column: Option<Text>,
    #[serde(default)]
    pub by: Period,
}

/// How much time, in UTC, one folder holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Hour,
    #[default]
    Day,
    Month,
    Year,
}
