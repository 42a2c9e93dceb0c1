//! The `streams` section as written.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use tidemark_plan::Case;
use tidemark_types::Style;

use super::{
    ExpectSpec, FieldEntry, FolderSpec, KafkaSpec, LoadMode, Lookups, NamedExpressions, OneOrMany, PartitionSpec, Text,
    TopicSpec, UrlSpec, choice,
};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Stream")]
pub struct StreamSpec {
    pub http: Option<HttpSpec>,
    pub folder: Option<FolderSpec>,
    pub url: Option<UrlSpec>,
    pub kafka: Option<KafkaSpec>,
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub load: Option<LoadMode>,
    /// Whether each file is also kept as it arrived, under raw/ in the lake.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub raw: bool,
    /// The column, or columns, that identify a row. SQL and Postgres show only the newest row of each.
    pub primary_key: Option<OneOrMany>,
    /// The column that is the Kafka key. Rows with the same key stay in order.
    pub key: Option<Text>,
    /// The column that holds the event time. Without it, a row's time is its arrival.
    pub time: Option<Text>,
    /// The zone of times written without an offset, such as Europe/Rome. UTC by default.
    pub timezone: Option<Text>,
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub date_order: Option<DateOrder>,
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub decimal: Option<DecimalMark>,
    /// A row further ahead of its arrival than this is rejected. 5m by default.
    pub max_future: Option<Text>,
    /// The columns, in the order of a file without a header.
    #[schemars(with = "IndexMap<String, FieldEntry>")]
    pub fields: IndexMap<Text, FieldEntry>,
    #[serde(default)]
    pub lookup: Lookups,
    /// Further columns, each an SQL expression over the fields, the lookups and the derived columns before it; or
    /// `predict(NAME)` or `probability(NAME)` for a classifier under `learn`.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, Text>")]
    pub derive: IndexMap<Text, Text>,
    /// An SQL condition. Rows that do not meet it are counted as filtered and dropped.
    #[serde(rename = "where")]
    pub condition: Option<Text>,
    /// SQL conditions, as a list or by name. A row for which one is false is rejected.
    #[serde(default)]
    pub checks: NamedExpressions,
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub on_invalid: OnInvalid,
    /// A load with more rejects than this is refused whole: a number of rows, or a share such as 1%.
    pub max_invalid: Option<Text>,
    #[serde(default)]
    pub csv: CsvSpec,
    /// The sheet of a workbook, where several fit the fields.
    pub sheet: Option<Text>,
    /// A glob for the file in a zip archive, where several fit the fields.
    pub member: Option<Text>,
    /// The path of the array that has the rows in a JSON document, such as data.items.
    pub records: Option<Text>,
    #[serde(default)]
    pub topic: TopicSpec,
    #[serde(default)]
    pub partition: PartitionSpec,
    /// With false, the rows get no table in the lake.
    #[serde(default = "super::default_true", deserialize_with = "choice::bool_or_enum")]
    pub lake: bool,
    /// Whether the rows are also kept in a Postgres table.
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
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub header: Option<bool>,
    /// How many rows the header has. The first holds the names; the others, such as units, are skipped.
    pub header_rows: Option<Text>,
    /// The encoding of files without a byte-order mark, such as windows-1252.
    pub encoding: Option<Text>,
    /// With false, a quote is a character like any other.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub quotes: Option<bool>,
    /// Lines that start with this are skipped.
    pub comment: Option<Text>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "FieldRules")]
pub struct FieldSpec {
    /// text (the default), int, float, decimal(p,s), bool, date, timestamp or list.
    #[serde(rename = "type")]
    pub ty: Option<Text>,
    /// Whether a row without a value is rejected.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub required: bool,
    /// Other names that the column has in headers, or paths such as user.name in nested records.
    #[serde(default)]
    pub from: Vec<Text>,
    /// Further spellings of "no value".
    #[serde(default)]
    pub nulls: Vec<Text>,
    /// The value of a cell that has none.
    pub default: Option<Text>,
    /// With false, a text keeps the white space at its ends, unless `strip` is given.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub trim: Option<bool>,
    /// Characters to remove from both ends.
    pub strip: Option<Text>,
    /// A regular expression; its first group, or else its match, is the value.
    pub extract: Option<Text>,
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub case: Option<Case>,
    /// A regular expression that the whole value must match.
    pub pattern: Option<Text>,
    /// For dates and timestamps: a strftime pattern, epoch_days, epoch_seconds, epoch_millis, epoch_micros or spreadsheet.
    pub format: Option<Text>,
    /// For dates and timestamps: the first of the hundred years that two digits stand for. 1969 by default.
    pub two_digit_years: Option<Text>,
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

/// Whether 01/02/2024 is in February (dmy) or in January (mdy). By default, each file must show it.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    Dmy,
    Mdy,
}

/// The mark before a fraction. By default, each file must show it.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum DecimalMark {
    Point,
    Comma,
}

/// What a bad row does to its load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnInvalid {
    /// It goes to the rejects, and the other rows go on.
    #[default]
    Quarantine,
    /// Nothing of the load is stored.
    Refuse,
}

impl From<DateOrder> for Style {
    fn from(order: DateOrder) -> Self {
        match order {
            DateOrder::Dmy => Self::DayFirst,
            DateOrder::Mdy => Self::MonthFirst,
        }
    }
}

impl From<DecimalMark> for Style {
    fn from(mark: DecimalMark) -> Self {
        match mark {
            DecimalMark::Point => Self::DecimalPoint,
            DecimalMark::Comma => Self::DecimalComma,
        }
    }
}
