//! The plan of a lookup join, which enriches a stream's rows from another stream.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use tidemark_expr::Expression;
use tidemark_schema::Table;
use tidemark_types::Column;

/// Copies columns into each row from the newest row of another stream that has the same key.
#[derive(Debug)]
pub struct Lookup {
    pub from: Arc<Table>,
    /// One expression for each column of the primary key of `from`, and of that column's type.
    pub key: Vec<Expression>,
    /// For each copied column: its name in `from`, and the column that it becomes.
    pub select: Vec<(String, Column)>,
    pub on_missing: OnMissing,
}

/// What becomes of a row whose key is not found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnMissing {
    /// The copied columns are null.
    #[default]
    Null,
    /// It goes to the rejects.
    Reject,
}
