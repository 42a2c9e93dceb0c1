//! The pipeline file as written. The doc comments on these types and fields become the descriptions in its JSON Schema.
//!
//! Most values, even numbers and durations, are a [`Text`]: a string with `${VAR}` filled in, and with its line kept.
//! The compiler parses it later, so that it can report all the mistakes of a file, each on its line.

mod choice;
mod dashboard;
mod expect;
mod learn;
mod lookup;
mod model;
mod notify;
mod shorthand;
mod source;
mod stream;
mod text;
mod window;
mod yaml;

pub use dashboard::{
    DashboardSpec, FilterSpec, FilterType, PanelKind, PanelSpec, RecommendPanelSpec, Width, WindowsShown,
};
pub use expect::{BoundsSpec, ExpectSpec, OnFail};
use indexmap::IndexMap;
pub use learn::{LearnSpec, Method};
pub use lookup::{LookupSpec, Lookups};
pub use model::ModelSpec;
pub use notify::{EmailSpec, Event, HookSpec, MailTls, NotifySpec};
use schemars::JsonSchema;
use serde::Deserialize;
pub use shorthand::{FieldEntry, NamedExpressions, OneOrMany};
pub use source::{FolderSpec, KafkaSpec, LoadMode, UrlSpec};
pub use stream::{CsvSpec, DateOrder, DecimalMark, FieldSpec, HttpSpec, OnInvalid, StreamSpec};
pub use text::Text;
use tidemark_schema::{Encoding, Period};
pub use window::{AnomalySpec, HopSpec, TopSpec, WindowSpec};
pub(crate) use yaml::parse;

/// The JSON Schema of the pipeline file, for editors.
pub fn json_schema() -> schemars::Schema {
    let mut schema = schemars::schema_for!(PipelineSpec);
    choice::allow_variables(&mut schema);
    schema
}

fn default_true() -> bool {
    true
}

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
    /// Tables that SQL computes from the streams, the windows and each other.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, ModelSpec>")]
    pub models: IndexMap<Text, ModelSpec>,
    /// Classifiers and recommenders.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, LearnSpec>")]
    pub learn: IndexMap<Text, LearnSpec>,
    /// Pages of charts and tables in the console.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, DashboardSpec>")]
    pub dashboards: IndexMap<Text, DashboardSpec>,
    #[serde(default)]
    pub notify: NotifySpec,
    // The whole file once more, as untyped values, from which each stream's rules are hashed.
    #[serde(skip)]
    pub(crate) untyped: serde_json::Value,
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
    /// By default 7d for a stream, 3d for a window, and no limit for running totals.
    pub retention: Option<Text>,
    /// avro for a stream and json for a window by default.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub encoding: Option<Encoding>,
}

/// The folders of the lake table: by arrival for a stream, by `window_start` for a window.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Partition")]
pub struct PartitionSpec {
    /// ingest_date for a stream and window_date for a window by default.
    pub column: Option<Text>,
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub by: Period,
}
