//! The codes that say why a row was rejected.

/// The kind of fault that rejected a row: the `code` column of a rejects table, and a metric's label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RejectCode {
    /// More or fewer cells than the file has columns.
    Shape,
    Encoding,
    Required,
    Type,
    /// `min`, `max`, `one_of`, `pattern` or `extract`.
    Rule,
    /// One of the stream's `checks`.
    Check,
    /// An expression of the stream failed on the row, as by dividing by zero.
    Expression,
    /// A `lookup` with `on_missing: reject` found no row.
    Lookup,
    /// The event time is more than `max_future` after the row's arrival.
    Future,
    TooLong,
    /// A message in a topic that is not a row of its table.
    Undecodable,
    /// A row that Postgres would not take.
    Unstorable,
}

impl RejectCode {
    /// The codes that a row can get when it is loaded.
    pub const OF_INGEST: [Self; 10] = [
        Self::Shape,
        Self::Encoding,
        Self::Required,
        Self::Type,
        Self::Rule,
        Self::Check,
        Self::Expression,
        Self::Lookup,
        Self::Future,
        Self::TooLong,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Shape => "shape",
            Self::Encoding => "encoding",
            Self::Required => "required",
            Self::Type => "type",
            Self::Rule => "rule",
            Self::Check => "check",
            Self::Expression => "expression",
            Self::Lookup => "lookup",
            Self::Future => "future",
            Self::TooLong => "too_long",
            Self::Undecodable => "undecodable",
            Self::Unstorable => "unstorable",
        }
    }
}
