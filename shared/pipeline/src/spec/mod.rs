//! The pipeline file as written. The comments on these fields become the descriptions in its JSON Schema.

mod text;
mod yaml;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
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
#[schemars(rename = "Stream")]
pub struct StreamSpec {
    pub http: Option<HttpSpec>,
    /// The column that is the Kafka key. Rows with the same key stay in order.
    pub key: Option<Text>,
    /// The column that holds the event time. Without it, a row's time is its arrival.
    pub time: Option<Text>,
    /// The zone of times written without an offset, such as Europe/Rome. UTC by default.
    pub timezone: Option<Text>,
    /// A row further ahead of its arrival than this is rejected. 5m by default.
    pub max_future: Option<Text>,
    /// The columns, in the order of a file without a header.
    #[schemars(with = "IndexMap<String, FieldEntry>")]
    pub fields: IndexMap<Text, FieldEntry>,
    /// Further columns, each an SQL expression over the fields and the derived columns before it.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, Text>")]
    pub derive: IndexMap<Text, Text>,
    /// An SQL condition. Rows that do not meet it are counted as filtered and dropped.
    #[serde(rename = "where")]
    pub condition: Option<Text>,
    #[serde(default)]
    pub csv: CsvSpec,
    #[serde(default)]
    pub topic: TopicSpec,
    #[serde(default)]
    pub partition: PartitionSpec,
    /// Whether the rows are also kept in a Postgres table.
    #[serde(default)]
    pub postgres: bool,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Http")]
pub struct HttpSpec {
    /// A second address for the stream's ingest route, such as /orders.
    pub path: Text,
}

/// What is otherwise found out from each file.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Csv")]
pub struct CsvSpec {
    /// One character, or `tab`.
    pub delimiter: Option<Text>,
    /// Whether files start with a header.
    pub header: Option<bool>,
    /// The encoding of files without a byte-order mark, such as windows-1252. UTF-8 by default.
    pub encoding: Option<Text>,
}

/// A field's type alone, or its type and rules.
#[derive(Debug, JsonSchema)]
#[schemars(untagged, rename = "Field")]
pub enum FieldEntry {
    Short(String),
    Full(Box<FieldSpec>),
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "FieldRules")]
pub struct FieldSpec {
    /// text (the default), int, float, decimal(p,s), bool, date, timestamp or list.
    #[serde(rename = "type")]
    pub ty: Option<Text>,
    /// Whether a row without a value is rejected.
    #[serde(default)]
    pub required: bool,
    /// Other names that the column has in headers.
    #[serde(default)]
    pub from: Vec<Text>,
    /// Further spellings of "no value".
    #[serde(default)]
    pub nulls: Vec<Text>,
    /// The value of a cell that has none.
    pub default: Option<Text>,
    /// Characters to remove from both ends.
    pub strip: Option<Text>,
    /// A regular expression; its first group, or else its match, is the value.
    pub extract: Option<Text>,
    pub case: Option<Case>,
    /// A regular expression that the whole value must match.
    pub pattern: Option<Text>,
    /// For dates and timestamps: a strftime pattern, epoch_seconds or epoch_millis.
    pub format: Option<Text>,
    /// For lists: what stands between the items. A comma by default.
    pub separator: Option<Text>,
    /// The least value allowed.
    pub min: Option<Text>,
    /// The greatest value allowed.
    pub max: Option<Text>,
    /// The only values allowed.
    #[serde(default)]
    pub one_of: Vec<Text>,
}

/// The case that a text is changed to.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Case {
    Upper,
    Lower,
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

// Written out because `#[serde(untagged)]` buffers its input, which loses lines and the unknown-key error.
impl<'de> Deserialize<'de> for FieldEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Entry;

        impl<'de> Visitor<'de> for Entry {
            type Value = FieldEntry;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a type such as `text`, or rules such as `{type: int, min: 0}`")
            }

            fn visit_str<E>(self, ty: &str) -> Result<FieldEntry, E> {
                Ok(FieldEntry::Short(ty.to_owned()))
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<FieldEntry, A::Error> {
                Deserialize::deserialize(MapAccessDeserializer::new(map)).map(FieldEntry::Full)
            }
        }

        deserializer.deserialize_any(Entry)
    }
}
