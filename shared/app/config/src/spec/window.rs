//! The `windows` section as written.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use tidemark_plan::LatePolicy;

use super::{ExpectSpec, NamedExpressions, OneOrMany, PartitionSpec, Text, TopicSpec, choice};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Window")]
pub struct WindowSpec {
    /// The stream to aggregate.
    pub from: Text,
    /// Windows that follow each other, of a length such as 15m, 1d, 1w or 1mo.
    pub tumble: Option<Text>,
    pub hop: Option<HopSpec>,
    /// A window for each run of a key's rows, which a pause of this length ends.
    pub session: Option<Text>,
    /// Totals over all time.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub running: bool,
    /// The zone whose days, weeks and months the windows and their folders follow. UTC by default.
    pub timezone: Option<Text>,
    /// How far the watermark stays behind the greatest event time. 0s by default.
    pub watermark: Option<Text>,
    /// How long a partition is quiet before its windows close by the clock. 30s by default.
    pub idle: Option<Text>,
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub late: LatePolicy,
    /// Rows for windows that the watermark has passed by more than this are diverted. No limit by default.
    pub amend_for: Option<Text>,
    /// An SQL condition that a row must meet to count.
    #[serde(rename = "where")]
    pub condition: Option<Text>,
    /// What to group by: columns, and SQL expressions by name.
    #[serde(default)]
    pub by: NamedExpressions,
    /// The result's columns: aggregates, and SQL over them.
    #[schemars(with = "IndexMap<String, Text>")]
    pub select: IndexMap<Text, Text>,
    pub top: Option<TopSpec>,
    pub anomaly: Option<AnomalySpec>,
    #[serde(default)]
    pub topic: TopicSpec,
    pub partition: Option<PartitionSpec>,
    /// With false, the results get no table in the lake.
    #[serde(default = "super::default_true", deserialize_with = "choice::bool_or_enum")]
    pub lake: bool,
    /// Whether the newest revision of each row is also kept in a Postgres table.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub postgres: bool,
    /// Partitions older than this leave the lake and Postgres. None do by default.
    pub retain: Option<Text>,
    /// Keeps replaced files in place for this long, for time travel. The table must then be read through its Delta log.
    pub history: Option<Text>,
    /// Whether removing a partition's folder by hand drops the partition, from Postgres too.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub sync_deletes: bool,
    /// What the table is, for the catalog.
    pub description: Option<Text>,
    /// Who answers for it.
    pub owner: Option<Text>,
    /// A note on each of some columns.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, Text>")]
    pub columns: IndexMap<Text, Text>,
    /// The groups whose keys may query it, or `everyone`. By default, those who may query all that it is made from.
    pub access: Option<OneOrMany>,
    /// What must be true of it.
    #[serde(default)]
    pub expect: Vec<ExpectSpec>,
}

/// Windows that overlap.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Hop")]
pub struct HopSpec {
    /// The length of each window.
    pub size: Text,
    /// The time from the start of one to the start of the next.
    pub every: Text,
}

/// Keeps only the leading rows of each window, and gives them a `rank`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Top")]
pub struct TopSpec {
    /// How many.
    pub n: Text,
    /// The column, or columns, to rank by: greatest first, unless `asc` follows the name.
    pub by: OneOrMany,
}

/// Sends a result that is far from the recent ones of its key to the table WINDOW_alerts.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Anomaly")]
pub struct AnomalySpec {
    /// The column of `select` to watch.
    pub column: Text,
    /// How many earlier results it is compared with. 30 by default.
    pub history: Option<Text>,
    /// How many there must be before it is judged. 10 by default.
    pub min_history: Option<Text>,
    /// How many standard deviations from their mean is far. 3 by default.
    pub deviations: Option<Text>,
}
