//! The columns that Tidemark defines: those that it adds to a pipeline's streams and windows, and all the columns of
//! its own tables, such as rejects, loads and trained models.

use tidemark_types::{Column, Type};

pub const LOAD_ID: &str = "_load_id";
pub const LINE: &str = "_line";
pub const FILE_NAME: &str = "_file_name";
pub const FILE_DATE: &str = "_file_date";
pub const SOURCE: &str = "_source";
pub const INGESTED_AT: &str = "_ingested_at";
pub const REPLAY_OF: &str = "_replay_of";
pub const TOPIC: &str = "_topic";
pub const PARTITION: &str = "_partition";
pub const OFFSET: &str = "_offset";
pub const REASON: &str = "_reason";
pub const WINDOW_START: &str = "window_start";
pub const WINDOW_END: &str = "window_end";
pub const RANK: &str = "rank";
pub const FINAL: &str = "final";
pub const REVISION: &str = "revision";
pub const ERROR: &str = "_error";

/// The columns that say where a row came from.
pub fn lineage() -> [Column; 7] {
    [
        Column::required(LOAD_ID, Type::Text),
        Column::required(LINE, Type::Int),
        Column::optional(FILE_NAME, Type::Text),
        Column::optional(FILE_DATE, Type::Date),
        Column::required(SOURCE, Type::Text),
        Column::required(INGESTED_AT, Type::Timestamp),
        Column::optional(REPLAY_OF, Type::Text),
    ]
}

/// The columns that say where a row is in its stream's topic.
pub fn position() -> [Column; 2] {
    [Column::required(PARTITION, Type::Int), Column::required(OFFSET, Type::Int)]
}

/// The last columns of a window's row.
pub fn status() -> [Column; 3] {
    [Column::required(FINAL, Type::Bool), Column::required(REVISION, Type::Int), Column::optional(ERROR, Type::Text)]
}

/// The last columns of an alerts table. Before them come the columns of the window's group.
pub fn alert() -> [Column; 5] {
    [
        Column::required("observed", Type::Float),
        Column::required("expected", Type::Float),
        Column::required("deviation", Type::Float),
        Column::optional("z_score", Type::Float),
        Column::required(REVISION, Type::Int),
    ]
}

/// The columns of a rejects table. A reject is either a row of a load or a message of a topic.
pub fn rejects() -> Vec<Column> {
    vec![
        Column::required("code", Type::Text),
        Column::optional("column", Type::Text),
        Column::optional("value", Type::Text),
        Column::required("reason", Type::Text),
        Column::required("original", Type::Text),
        Column::optional("cells", Type::Text),
        Column::optional(LOAD_ID, Type::Text),
        Column::optional(LINE, Type::Int),
        Column::optional(FILE_NAME, Type::Text),
        Column::optional(FILE_DATE, Type::Date),
        Column::required(SOURCE, Type::Text),
        Column::required(INGESTED_AT, Type::Timestamp),
        Column::optional(REPLAY_OF, Type::Text),
        Column::optional(TOPIC, Type::Text),
        Column::optional(PARTITION, Type::Int),
        Column::optional(OFFSET, Type::Int),
    ]
}

/// The columns of `tidemark.loads`, which has a row for each load.
pub fn loads() -> Vec<Column> {
    vec![
        Column::required("load_id", Type::Text),
        Column::required("pipeline", Type::Text),
        Column::required("stream", Type::Text),
        Column::required("status", Type::Text),
        Column::required("source", Type::Text),
        Column::optional("file_name", Type::Text),
        Column::required("digest", Type::Text),
        Column::required("bytes", Type::Int),
        Column::required("received", Type::Int),
        Column::required("accepted", Type::Int),
        Column::required("rejected", Type::Int),
        Column::required("filtered", Type::Int),
        Column::optional("error", Type::Text),
        Column::required("receipt", Type::Text),
        Column::required("ingested_at", Type::Timestamp),
        Column::required(REVISION, Type::Int),
        Column::optional("ended_at", Type::Timestamp),
        Column::optional("earliest_event", Type::Timestamp),
        Column::optional("latest_event", Type::Timestamp),
    ]
}

/// The columns of `tidemark.runs`, which has a row for each job, such as computing a model or compacting a partition.
pub fn runs() -> Vec<Column> {
    vec![
        Column::required("run_id", Type::Text),
        Column::required("pipeline", Type::Text),
        Column::required("name", Type::Text),
        Column::optional("table_name", Type::Text),
        Column::optional("detail", Type::Text),
        Column::required("started_at", Type::Timestamp),
        Column::required("ended_at", Type::Timestamp),
        Column::required("duration_seconds", Type::Float),
        Column::required("row_count", Type::Int),
        Column::required("status", Type::Text),
        Column::optional("error", Type::Text),
        Column::required(REVISION, Type::Int),
        Column::optional("version", Type::Int),
        Column::optional("inputs", Type::Text),
    ]
}

/// The columns of `tidemark.checks`, which has a row for each result of a check.
pub fn checks() -> Vec<Column> {
    vec![
        Column::required("check_id", Type::Text),
        Column::required("pipeline", Type::Text),
        Column::required("table_name", Type::Text),
        Column::optional("version", Type::Int),
        Column::optional("run_id", Type::Text),
        Column::required("name", Type::Text),
        Column::required("kind", Type::Text),
        Column::required("on_fail", Type::Text),
        Column::required("passed", Type::Bool),
        Column::optional("observed", Type::Float),
        Column::required("detail", Type::Text),
        Column::required("checked_at", Type::Timestamp),
        Column::required(REVISION, Type::Int),
    ]
}

/// The columns of a stored classifier. A row is the weight of a number, a category or the intercept, for one class.
pub fn classifier() -> Vec<Column> {
    let texts = ["kind", "feature", "value", "class"].map(|name| Column::optional(name, Type::Text));
    let floats = ["weight", "mean", "scale"].map(|name| Column::optional(name, Type::Float));
    texts.into_iter().chain(floats).collect()
}

/// The columns of a stored recommender. A row is a user, an item, an item that a user has seen, or an item's neighbour.
pub fn recommender() -> Vec<Column> {
    vec![
        Column::optional("part", Type::Text),
        Column::optional("number", Type::Int),
        Column::optional("other", Type::Int),
        Column::optional("weight", Type::Float),
        Column::optional("id", Type::Text),
        Column::optional("title", Type::Text),
        Column::optional("genres", Type::List),
        Column::optional("tags", Type::List),
    ]
}

/// The columns of the table that says how well each trained classifier or recommender scored.
pub fn learn_metrics() -> Vec<Column> {
    vec![
        Column::optional("model", Type::Text),
        Column::optional("version", Type::Int),
        Column::optional("metric", Type::Text),
        Column::optional("value", Type::Float),
    ]
}
