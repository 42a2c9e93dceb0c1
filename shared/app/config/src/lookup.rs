use std::sync::Arc;

use tidemark_expr::Expression;
use tidemark_types::Column;

use crate::Table;
use crate::spec::OnMissing;

/// Copies columns into each row from the newest row of another stream that has the same key.
#[derive(Debug)]
pub struct Lookup {
    pub from: Arc<Table>,
    /// One for each column of that stream's primary key, and of its type.
    pub key: Vec<Expression>,
    /// The name in `from`, and the column that it becomes.
    pub select: Vec<(String, Column)>,
    pub on_missing: OnMissing,
}
