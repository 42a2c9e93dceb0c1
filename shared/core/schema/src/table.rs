//! [`Table`]: the columns, key, topic and sinks of anything that Tidemark stores, and the schemas derived from them.

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, Int64Array, RecordBatch};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use tidemark_types::{Column, Span, arrow_schema};

use crate::{Encoding, LoadSource, Partitioning, Topic, columns};

/// A set of rows that travels through one topic into one lake table, one Postgres table, both or neither.
#[derive(Clone, Debug)]
pub struct Table {
    /// The pipeline's name, or [`CATALOG`](crate::CATALOG).
    pub namespace: String,
    pub name: String,
    pub kind: TableKind,
    /// Every column but the partition column, which is computed from one of them.
    pub columns: Vec<Column>,
    /// `None` keeps all the files in one folder.
    pub partitioning: Option<Partitioning>,
    /// The columns that make the Kafka key. Where rows have revisions, they are also a row's identity.
    pub key: Vec<String>,
    /// For a stream: whether `key` is a primary key. If so, only the row with the highest offset of each key counts.
    pub has_primary_key: bool,
    /// For a stream with `load: replace`: the sources whose loads replace the rows of earlier loads from any of these
    /// sources. Empty for every other table.
    pub replacing: Vec<LoadSource>,
    pub topic: Topic,
    pub encoding: Encoding,
    /// The topic that takes this table's undecodable messages.
    pub rejects_topic: String,
    pub sinks: Sinks,
    pub retention: Retention,
    /// The settings that must stay the same for stored rows and state to stay valid, as clauses of text like `tumble
    /// 1h`. They become part of the [`StoredSchema`](crate::StoredSchema).
    pub definition: Vec<String>,
    /// For a window's tables: the columns of the stream that the window reads.
    pub inputs: Vec<Column>,
}

/// Where a table is stored besides its topic, as its `lake` and `postgres` keys say.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sinks {
    pub lake: bool,
    pub postgres: bool,
}

/// How long a table keeps its rows and its earlier versions.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    /// Partitions older than this expire. With `None`, none do.
    pub retain: Option<Span>,
    /// For how long the files of earlier versions stay in place, for time travel.
    pub history: Option<Span>,
    /// Whether removing a partition's folder drops the partition.
    pub sync_deletes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableKind {
    Stream,
    Rejects,
    Window,
    Late,
    Alerts,
    /// Computed whole from other tables, so it has no topic.
    Model,
    Loads,
    /// The tables `runs` and `checks`, which are lake tables only under `tidemark run`.
    Runs,
    /// Only a topic, whose messages are not rows: see `Shuffle` in the plan crate.
    Shuffle,
}

impl TableKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Stream => "stream",
            Self::Rejects => "rejects",
            Self::Window => "window",
            Self::Late => "late",
            Self::Alerts => "alerts",
            Self::Model => "model",
            Self::Loads => "loads",
            Self::Runs => "runs",
            Self::Shuffle => "regroup",
        }
    }
}

impl Table {
    pub fn schema(&self) -> SchemaRef {
        arrow_schema(&self.columns)
    }

    /// The columns as a reader of the lake or of Postgres sees them: with the partition column last.
    pub fn stored_columns(&self) -> Vec<Column> {
        self.columns.iter().cloned().chain(self.partitioning.as_ref().map(Partitioning::column)).collect()
    }

    /// The columns of a message. A stream's rows learn their partition and offset only once they are in the topic.
    pub fn message_columns(&self) -> &[Column] {
        let unsent = if self.kind == TableKind::Stream { columns::position().len() } else { 0 };
        &self.columns[..self.columns.len() - unsent]
    }

    /// Turns the messages of a stream into rows of its table.
    pub fn with_positions(
        &self,
        messages: &RecordBatch,
        partitions: Int64Array,
        offsets: Int64Array,
    ) -> Result<RecordBatch, ArrowError> {
        let mut columns = messages.columns().to_vec();
        columns.extend([Arc::new(partitions) as _, Arc::new(offsets) as _]);
        RecordBatch::try_new(self.schema(), columns)
    }

    pub fn key_columns(&self) -> Vec<Column> {
        self.columns.iter().filter(|column| self.key.contains(&column.name)).cloned().collect()
    }

    pub fn key_schema(&self) -> SchemaRef {
        arrow_schema(&self.key_columns())
    }

    /// The name in SQL, for the lake and for Postgres.
    pub fn sql_name(&self) -> String {
        format!("{}.{}", quote(&self.namespace), quote(&self.name))
    }

    /// The name by which commands know the table. The table of loads goes by its topic's name, because all pipelines
    /// share that table but each has its own topic for it.
    pub fn handle(&self) -> String {
        if self.kind == TableKind::Loads { self.topic.name.clone() } else { self.to_string() }
    }

    /// For each row of a stream, whether [the next replacing load removes it](Self::is_replaceable).
    pub fn replaceable(&self, rows: &RecordBatch) -> Result<BooleanArray, ArrowError> {
        let sources = rows.column(rows.schema_ref().index_of(columns::SOURCE)?).as_string::<i32>();
        Ok(BooleanArray::from_unary(sources, |source| self.is_replaceable(source)))
    }

    /// Whether the next load under `load: replace` removes the rows whose `_source` is `source`. Usually it does so
    /// only for the [`replacing`](Self::replacing) sources: a new file in the folder leaves posted rows alone.
    ///
    /// Under a primary key it removes every row. Otherwise a posted row that a file had overwritten would come back
    /// once that file's rows were removed.
    pub fn is_replaceable(&self, source: &str) -> bool {
        self.replacing.iter().any(|replacing| replacing.as_str() == source || self.has_primary_key)
    }

    /// The column that says which of the rows with the same key is the newest, if only the newest counts.
    pub fn version_column(&self) -> Option<&'static str> {
        if self.has_revisions() { Some(columns::REVISION) } else { self.has_primary_key.then_some(columns::OFFSET) }
    }

    /// Whether a row replaces the one with the same key and a lower `revision`.
    pub fn has_revisions(&self) -> bool {
        matches!(self.kind, TableKind::Window | TableKind::Alerts | TableKind::Loads | TableKind::Runs)
    }
}

/// Quotes an identifier for SQL, so that a column can be called `order`.
pub fn quote(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.namespace, self.name)
    }
}
