//! The `models` section as written.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::source::{or_text, short_for};
use super::{ExpectSpec, OneOrMany, Text, choice};

/// A table that one SELECT computes. It may be given as just that SQL.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, remote = "Self")]
#[schemars(rename = "Model", transform = or_text)]
pub struct ModelSpec {
    /// One SELECT over the pipeline's streams, windows and other models.
    pub sql: Option<Text>,
    /// Instead of `sql`: a file that has it, relative to the pipeline file.
    pub file: Option<Text>,
    /// A cron expression, such as "0 6 * * *". Without one, the model runs whenever its inputs have changed.
    pub schedule: Option<Text>,
    /// The zone of the schedule. UTC by default.
    pub timezone: Option<Text>,
    /// How often a run that fails is repeated before anybody is told. 3 by default.
    pub retries: Option<Text>,
    /// Whether the rows are also kept in a Postgres table.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub postgres: bool,
    /// Keeps replaced files in place for this long, for time travel and `tidemark restore`.
    pub history: Option<Text>,
    /// Files that get each version: paths from the data folder, or URLs, ending in .parquet, .json, .jsonl or .csv.
    pub export: Option<OneOrMany>,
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

short_for!(ModelSpec.sql);
