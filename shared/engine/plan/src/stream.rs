//! The plan of a stream: its sources, its fields, and the lookups, derived columns and checks applied to its rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use globset::GlobMatcher;
use serde::{Deserialize, Serialize};
use tidemark_expr::Expression;
use tidemark_schema::{ForeignTopic, Table};
use tidemark_types::{Span, Style};

use crate::{Field, Folder, Lookup, PredictionOutput, Url};

/// A kind of record: how it arrives, how it is read and checked, and where it is stored.
#[derive(Debug)]
pub struct Stream {
    pub http_path: Option<String>,
    pub folder: Option<Folder>,
    pub url: Option<Url>,
    pub kafka: Option<ForeignTopic>,
    /// Whether each file is also kept in the lake as it arrived.
    pub keeps_raw: bool,
    pub rules: RulesHash,
    pub dialect: Dialect,
    /// The declared `date_order`, for a date in a file's name. Each field's parser has its own copy.
    pub date_order: Option<Style>,
    pub fields: Vec<Field>,
    /// In the table, the columns that lookups copy come after the fields and before the derived columns.
    pub lookups: Vec<Lookup>,
    /// Derived columns by name, in the order they are computed.
    pub derived: Vec<(String, Derived)>,
    /// The stream's `where`. A row that it leaves out is filtered, whereas one that fails a check is rejected.
    pub condition: Option<Expression>,
    pub checks: Vec<Check>,
    /// With `None`, a load may have any number of rejects.
    pub tolerance: Option<Tolerance>,
    /// The column that holds the event time.
    pub time: String,
    /// A row is rejected if its event time is more than this after its arrival.
    pub max_future: Span,
    /// The columns that end up in a Kafka key or a Postgres index, where length is limited.
    pub indexed: Vec<String>,
    pub table: Arc<Table>,
    pub rejects: Arc<Table>,
}

/// A fingerprint of the rules by which a stream judges rows. It depends on what the pipeline file says, and not
/// on its comments, its layout or Tidemark's version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RulesHash(pub u64);

#[derive(Debug)]
pub enum Derived {
    Sql(Expression),
    /// Predicted by the named classifier, from the columns of the row that have the names of its features.
    Predicted(String, PredictionOutput),
}

impl Stream {
    /// The names of the classifiers that the derived columns use.
    pub fn classifiers(&self) -> BTreeSet<&str> {
        let names = self.derived.iter().filter_map(|(_, derived)| match derived {
            Derived::Predicted(name, _) => Some(name.as_str()),
            Derived::Sql(_) => None,
        });
        names.collect()
    }
}

/// What the pipeline file settles about a stream's files; the rest is detected in each file.
#[derive(Clone, Debug, Default)]
pub struct Dialect {
    pub delimiter: Option<u8>,
    pub header: Option<bool>,
    /// How many rows the header takes: the row of names, and any rows below it that are not data.
    pub header_rows: Option<usize>,
    pub encoding: Option<&'static encoding_rs::Encoding>,
    pub quotes: Option<bool>,
    pub comment: Option<String>,
    pub sheet: Option<String>,
    /// Picks the file to read from a zip archive.
    pub member: Option<GlobMatcher>,
    /// The path of the array that has the rows in a JSON document, such as `data.items`.
    pub records: Option<String>,
}

#[derive(Debug)]
pub struct Check {
    /// The check's name, or else its SQL.
    pub label: String,
    pub condition: Expression,
}

/// The most rejects that a load may have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tolerance {
    Rows(u64),
    Percent(f64),
}

impl Tolerance {
    pub fn allows(self, rejected: u64, received: u64) -> bool {
        match self {
            Self::Rows(most) => rejected <= most,
            Self::Percent(most) => 100.0 * rejected as f64 <= most * received as f64,
        }
    }
}

impl std::fmt::Display for Tolerance {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Rows(0) => f.write_str("none"),
            Self::Rows(most) => write!(f, "{most} (`max_invalid`)"),
            Self::Percent(most) => write!(f, "{most}% (`max_invalid`)"),
        }
    }
}
