//! The plan of a window: its shape, grouping, aggregates and handling of late rows, and the topics that it needs.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use chrono_tz::Tz;
use schemars::JsonSchema;
use serde::Deserialize;
use tidemark_expr::{Aggregate, Expression, Formula, RowFailure};
use tidemark_schema::{Table, Topic, WindowTopology, columns, first_instant_at};
use tidemark_types::{Column, Span, Timestamp, Type, Value, with_column};

use crate::{Anomaly, Grid, Stream, TopN};

/// Aggregates of a stream over event time.
#[derive(Debug)]
pub struct Window {
    pub stream: Arc<Stream>,
    pub shape: WindowKind,
    pub zone: Tz,
    /// How far the watermark stays behind the greatest event time.
    pub delay: Span,
    /// How long a partition must be without rows before its windows close by the clock.
    pub idle: Span,
    pub on_late: LatePolicy,
    /// Under [`LatePolicy::Amend`]: how far the watermark may pass a window's end before its late rows are diverted
    /// after all. `None` is no limit.
    pub amend_for: Option<Span>,
    /// The window's `where`.
    pub condition: Option<Expression>,
    pub by: Vec<(Column, Expression)>,
    /// Each distinct aggregate call in `select`.
    pub aggregates: Vec<Aggregate>,
    pub select: Vec<(Column, Formula)>,
    pub top: Option<TopN>,
    pub anomaly: Option<Anomaly>,
    /// `None` where all the rows of a result are in one partition of the stream.
    pub shuffle: Option<Shuffle>,
    pub table: Arc<Table>,
    pub late: Arc<Table>,
}

/// What becomes of a row whose window the watermark has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "Late")]
pub enum LatePolicy {
    /// It is counted, and the window gets a new revision.
    #[default]
    Amend,
    /// It goes to the window's late table.
    Divert,
}

#[derive(Clone, Copy, Debug)]
pub enum WindowKind {
    /// Tumbling or hopping.
    Grid(Grid),
    /// Sessions, with the gap that ends a session.
    Session(Span),
    /// Running totals: one result for each key, over all time.
    Running,
}

/// The internal topic through which partial results reach the partition that completes them.
#[derive(Debug)]
pub struct Shuffle {
    pub table: Arc<Table>,
    /// How many of the topic's partitions are used: one for a top N or a window without `by`, whose results must all
    /// meet in one place, and otherwise all.
    pub targets: i32,
}

impl WindowKind {
    pub fn is_running(self) -> bool {
        matches!(self, Self::Running)
    }
}

impl Window {
    /// The tables of the window's results, its late rows, and its alerts if it has any.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        [&self.table, &self.late].into_iter().chain(self.anomaly.as_ref().map(|anomaly| &anomaly.table))
    }

    /// The changelog of the stage that reads the stream. It has one partition for each of the stream's.
    pub fn state_topic(&self) -> Topic {
        Topic::changelog(format!("{}._state", self.table), self.stream.table.topic.partitions)
    }

    /// The changelog of the stage that reads the shuffle topic, with as many partitions as the stream.
    pub fn shuffle_state_topic(&self) -> Topic {
        Topic::changelog(format!("{}._regrouped_state", self.table), self.stream.table.topic.partitions)
    }

    pub fn topology(&self) -> WindowTopology {
        WindowTopology {
            input: Arc::clone(&self.stream.table),
            table: Arc::clone(&self.table),
            side_outputs: self.tables().skip(1).cloned().collect(),
            shuffle: self.shuffle.as_ref().map(|shuffle| Arc::clone(&shuffle.table)),
            internal_topics: self.internal_topics(),
        }
    }

    /// The topics that belong to no stored table: the shuffle and the changelogs.
    pub fn internal_topics(&self) -> Vec<Topic> {
        let mut topics = Vec::new();
        if let Some(shuffle) = &self.shuffle {
            topics.push(shuffle.table.topic.clone());
            topics.push(self.shuffle_state_topic());
        }
        topics.push(self.state_topic());
        topics
    }

    /// The columns that say which group a result is of.
    pub fn group_columns(&self) -> Vec<Column> {
        group_columns(self.by.iter().map(|(column, _)| column), self.shape)
    }

    /// The columns of the window's table, without `rank`.
    pub fn result_columns(&self) -> Vec<Column> {
        let select = self.select.iter().map(|(column, _)| column.clone());
        self.group_columns().into_iter().chain(select).chain(columns::status()).collect()
    }

    /// The event time of a value.
    /// A date stands for its midnight in the window's zone, so it falls in that day's window.
    #[inline]
    pub fn event_time(&self, value: &Value<'_>) -> Option<Timestamp> {
        let time = value.instant()?;
        let is_local = matches!(value, Value::Date(_)) && self.zone != Tz::UTC;
        Some(if is_local { first_instant_at(self.zone, time.utc().naive_utc()) } else { time })
    }

    /// Whether, at this watermark, a window that ends at `end` takes no more rows. Once true it stays true.
    #[inline]
    pub fn is_sealed(&self, end: Timestamp, watermark: Timestamp) -> bool {
        match self.on_late {
            LatePolicy::Divert => end <= watermark,
            LatePolicy::Amend => self.amend_for.is_some_and(|grace| end + grace < watermark),
        }
    }

    pub fn can_refuse_late_rows(&self) -> bool {
        self.on_late == LatePolicy::Divert || self.amend_for.is_some()
    }

    /// Adds the columns of `select` to rows that have the group's columns and the results of the aggregates. A value
    /// that cannot be computed is null, and comes with its reason.
    pub fn compute(&self, mut rows: RecordBatch) -> Result<(RecordBatch, Vec<RowFailure>), ArrowError> {
        let mut failures = Vec::new();
        for (Column { name, .. }, formula) in &self.select {
            let computed = formula.expression.evaluate(&rows)?;
            failures.extend(computed.failures.into_iter().map(|failure| failure.of(name)));
            rows = with_column(&rows, name, computed.values)?;
        }
        Ok((rows, failures))
    }
}

/// The columns that tell one group of a window from another.
pub fn group_columns<'a>(by: impl Iterator<Item = &'a Column>, shape: WindowKind) -> Vec<Column> {
    let mut group: Vec<Column> = by.cloned().collect();
    if !shape.is_running() {
        group.push(Column::required(columns::WINDOW_START, Type::Timestamp));
        group.push(Column::required(columns::WINDOW_END, Type::Timestamp));
    }
    group
}
