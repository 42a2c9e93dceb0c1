//! The account of a load that its sender gets, and that the catalog keeps.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What became of a load. `received` is the sum of `accepted`, `rejected` and `filtered`, unless it was refused.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Receipt {
    pub load_id: String,
    pub status: Status,
    pub received: u64,
    pub accepted: u64,
    pub rejected: u64,
    pub filtered: u64,
    /// Messages of a `kafka` source that had no value. They are no rows, and delete none.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub tombstones: u64,
    /// Whether this is the receipt of an earlier, identical load.
    pub duplicate: bool,
    /// Why the load was refused or failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The first 100 rejects. The stream's rejects table has them all.
    pub errors: Vec<RowError>,
    /// Columns of the file that no field takes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ignored_columns: Vec<String>,
    /// Optional fields that the header does not have.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing_columns: Vec<String>,
    /// The first titles, comments, repeated headers and footnotes, which do not count as rows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub skipped: Vec<SkippedLine>,
    /// For each field, the share of the accepted rows that have a value, from 0 to 1.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub completeness: IndexMap<String, f64>,
    /// Accepted rows whose key a lookup did not find, by the stream that it looked in.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub unmatched: BTreeMap<String, Unmatched>,
    /// What was loaded in a way that may not be the one that was meant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    pub read_as: Option<ReadAs>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// Some of the rows are stored. Sending the same content again stores the rest.
    Loading,
    Loaded,
    /// Every row was rejected.
    Failed,
    /// The file as a whole could not be read, and nothing was stored.
    Refused,
}

impl Status {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Loading => "loading",
            Self::Loaded => "loaded",
            Self::Failed => "failed",
            Self::Refused => "refused",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RowError {
    pub line: u64,
    pub column: Option<String>,
    pub value: Option<String>,
    pub reason: String,
}

impl std::fmt::Display for RowError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { line, column, value, reason } = self;
        let column = column.as_ref().map(|column| format!("{column} ")).unwrap_or_default();
        let value = value.as_ref().filter(|value| !value.is_empty()).map(|value| format!("`{value}` "));
        write!(f, "line {line}: {column}{}{reason}", value.unwrap_or_default())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SkippedLine {
    pub line: u64,
    pub text: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Unmatched {
    pub rows: u64,
    /// The first ten.
    pub examples: Vec<MissedKey>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MissedKey {
    pub line: u64,
    pub key: String,
}

impl Unmatched {
    pub const MAX_EXAMPLES: usize = 10;

    /// A summary like ``2 rows have a key that is not in `director`: 17 (line 4), 23 (line 9)``.
    pub fn describe(&self, stream: &str) -> String {
        let examples: Vec<_> =
            self.examples.iter().map(|MissedKey { line, key }| format!("{key} (line {line})")).collect();
        let rows = self.rows;
        let more = if rows > examples.len() as u64 { ", …" } else { "" };
        let have = if rows == 1 { "row has" } else { "rows have" };
        format!("{rows} {have} a key that is not in `{stream}`: {}{more}", examples.join(", "))
    }
}

/// What was found out about a file. Whatever does not apply to it is left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ReadAs {
    /// csv, json, jsonl, xlsx, xls, ods, parquet or avro.
    pub format: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delimiter: Option<String>,
    /// Null if there is no header.
    pub header_line: Option<u64>,
    /// False if quotes were taken as text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quotes: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compression: Option<String>,
    /// The file within an archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sheet: Option<String>,
    /// The array within a JSON document.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub records: Option<String>,
    /// dmy or mdy, for each field that has values with two readings.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub date_order: BTreeMap<String, String>,
    /// point or comma, likewise.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub decimal: BTreeMap<String, String>,
}
