use std::sync::Arc;

use tidemark_sql::Expression;
use tidemark_values::Span;

use crate::{Field, Table};

/// A kind of record: how it is read and checked, and where it is stored.
#[derive(Debug)]
pub struct Stream {
    pub http_path: Option<String>,
    pub dialect: Dialect,
    pub fields: Vec<Field>,
    /// Derived columns by name, in the order they are computed.
    pub derived: Vec<(String, Expression)>,
    pub condition: Option<Expression>,
    /// The column that holds the event time.
    pub time: String,
    pub max_future: Span,
    /// The columns that end up in a Kafka key or a Postgres index, where length is limited.
    pub indexed: Vec<String>,
    pub table: Arc<Table>,
    pub rejects: Arc<Table>,
}

/// What the pipeline file settles about a stream's CSV; the rest is found out from each file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dialect {
    pub delimiter: Option<u8>,
    pub header: Option<bool>,
    pub encoding: Option<&'static encoding_rs::Encoding>,
}
