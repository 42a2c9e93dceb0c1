use std::sync::Arc;

use tidemark_sql::{Aggregate, Expression};
use tidemark_values::{Column, Span};

use crate::spec::Late;
use crate::{Stream, Table, Topic};

/// Aggregates of a stream in tumbling windows of event time.
#[derive(Debug)]
pub struct Window {
    pub stream: Arc<Stream>,
    pub size: Span,
    /// How far the watermark stays behind the greatest event time.
    pub delay: Span,
    pub idle: Span,
    pub on_late: Late,
    pub amend_for: Option<Span>,
    pub condition: Option<Expression>,
    pub by: Vec<Column>,
    /// The result's columns by name.
    pub aggregates: Vec<(String, Aggregate)>,
    pub table: Arc<Table>,
    pub late: Arc<Table>,
}

impl Window {
    /// Where the window's state is kept: one partition for each of its stream's.
    pub fn state_topic(&self) -> Topic {
        Topic::journal(format!("{}._state", self.table), self.stream.table.topic.partitions)
    }
}
