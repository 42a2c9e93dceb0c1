//! A table's `expect` key as written.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{OneOrMany, Text, choice};

/// One check of a table. It has exactly one of the keys from `not_null` to `sql`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Expectation")]
pub struct ExpectSpec {
    /// These columns have a value in every row.
    pub not_null: Option<OneOrMany>,
    /// No two rows have the same values in these columns.
    pub unique: Option<OneOrMany>,
    /// This column is between `min` and `max`.
    pub range: Option<Text>,
    /// This column has one of the `values`.
    pub set: Option<Text>,
    /// All of this column's text `matches` a regular expression.
    pub pattern: Option<Text>,
    /// The values of these columns are found in the table that `to` names.
    pub references: Option<OneOrMany>,
    /// At least the share `min` of the rows have a value in this column.
    pub complete: Option<Text>,
    /// The number of rows is within these bounds.
    pub row_count: Option<BoundsSpec>,
    /// The table has changed within this time; with `column`, that column's latest time is no older.
    pub freshness: Option<Text>,
    /// No value of this column is more than `deviations` standard deviations from its mean.
    pub outliers: Option<Text>,
    /// A condition that no row makes false, or a SELECT that finds no row.
    pub sql: Option<Text>,

    /// For `range`, the least value; for `complete`, a share such as 95%.
    pub min: Option<Text>,
    /// For `range`: the greatest value.
    pub max: Option<Text>,
    /// For `set`.
    #[serde(default)]
    pub values: Vec<Text>,
    /// For `pattern`.
    pub matches: Option<Text>,
    /// For `references`: a table with columns of the same names, or TABLE.COLUMN for each.
    pub to: Option<OneOrMany>,
    /// For `freshness`, the time to go by; for a condition in `sql`, the column to take an example from.
    pub column: Option<Text>,
    /// For `outliers`. 3 by default.
    pub deviations: Option<Text>,

    /// What results and metrics call it. Its kind and its columns by default.
    pub name: Option<Text>,
    /// An SQL condition. Only the rows that meet it are checked.
    #[serde(rename = "where")]
    pub condition: Option<Text>,
    /// How many rows may fail: a number, or a share such as 1%. None by default.
    pub tolerate: Option<Text>,
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub on_fail: OnFail,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Bounds")]
pub struct BoundsSpec {
    pub min: Option<Text>,
    pub max: Option<Text>,
}

/// What a failed check does, beyond being recorded and told of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnFail {
    /// Nothing.
    #[default]
    Warn,
    /// A model is not published, and the models that read the table wait.
    Block,
}

impl OnFail {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Warn => "warn",
            Self::Block => "block",
        }
    }
}
