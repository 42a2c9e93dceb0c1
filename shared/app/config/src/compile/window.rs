//! Takes a window as written, and gives a [`Window`] with its tables and, if it needs one, its shuffle.

use std::sync::Arc;

use tidemark_expr::{Aggregate, Expression};
use tidemark_plan::{LatePolicy, Shuffle, Stream, Window, WindowKind, group_columns};
use tidemark_schema::columns::{FINAL, RANK, REASON, REVISION, WINDOW_END, WINDOW_START};
use tidemark_schema::{Encoding, Partitioning, Retention, Sinks, Table, TableKind, Topic, columns};
use tidemark_types::{Column, Span, Type, nearest};

use super::Compiler;
use super::names::Names;
use super::select::Selection;
use super::storage::{RetentionSettings, WINDOW_RETENTION};
use crate::spec::{PartitionSpec, PipelineSpec, Text, WindowSpec};

const DEFAULT_IDLE: Span = Span::seconds(30);

/// How a window treats rows that arrive out of order.
struct Lateness {
    /// How far the watermark stays behind the greatest event time.
    delay: Span,
    amend_for: Option<Span>,
    /// These settings as a clause of the window's [definition](Table::definition). They decide which rows the stored
    /// results leave out, so they must not change under those results.
    clause: String,
}

impl Compiler {
    pub(super) fn window(
        &mut self,
        name: &Text,
        spec: &WindowSpec,
        pipeline: &PipelineSpec,
        streams: &[Arc<Stream>],
    ) -> Option<Window> {
        self.reserve_table_names(name, "window", "late");
        let zone = self.zone(spec.timezone.as_ref());
        let (mut names, partitioning) = self.reserve_window_columns(spec, zone);
        let topic = self.window_topic(name, spec);
        let shape = self.shape(name, spec, zone);
        let lateness = self.lateness(spec);
        let idle = self.span(spec.idle.as_ref()).unwrap_or(DEFAULT_IDLE);

        let stream = self.source_stream(&spec.from, pipeline, streams)?;
        self.check_source(spec, &stream.table);
        let condition = spec.condition.as_ref();
        let condition =
            condition.and_then(|text| self.plan(text, stream.table.message_columns(), Expression::condition));
        let (by, key_clauses): (Vec<_>, Vec<_>) = self.grouping(spec, &stream, &mut names)?.into_iter().unzip();
        // If the shape is invalid, any shape will do to find the mistakes in `select` too.
        let shape_or_placeholder = shape.as_ref().map_or(WindowKind::Session(Span::TICK), |(shape, _)| *shape);
        let group = group_columns(by.iter().map(|(column, _)| column), shape_or_placeholder);
        let Selection { aggregates, columns: select } = self.selection(name, spec, &stream, group.clone())?;
        let selected: Vec<_> = select.iter().map(|(column, _)| column.clone()).collect();
        let top = spec.top.as_ref().and_then(|top| self.top(top, spec, &[&*group, &selected].concat(), by.len()));

        let (shape, shape_clause) = shape?;
        let rank = if top.is_some() { vec![Column::required(RANK, Type::Int)] } else { Vec::new() };
        // In a top N, the rank identifies a row in place of the columns of `by`.
        let key_start = if top.is_some() { by.len() } else { 0 };
        let key = group[key_start..].iter().filter(|column| column.name != WINDOW_END);
        let table = Table {
            namespace: self.pipeline.clone(),
            name: name.to_string(),
            kind: TableKind::Window,
            columns: [&*group, &rank, &selected, &columns::status()].concat(),
            partitioning,
            key: key.chain(&rank).map(|column| column.name.clone()).collect(),
            has_primary_key: false,
            replacing: Vec::new(),
            topic,
            encoding: spec.topic.encoding.unwrap_or(Encoding::Json),
            rejects_topic: stream.table.rejects_topic.clone(),
            sinks: Sinks { lake: spec.lake, postgres: spec.postgres },
            retention: self.window_retention(name, spec),
            definition: [vec![shape_clause, lateness.clause], key_clauses, definition(spec, &stream)].concat(),
            inputs: inputs(&stream, condition.iter().chain(by.iter().map(|(_, key)| key)), &aggregates),
        };
        let anomaly = spec.anomaly.as_ref().and_then(|rule| self.anomaly(name, rule, &table, &group, &selected));
        let late_columns = [stream.table.columns.as_slice(), &[Column::required(REASON, Type::Text)]].concat();
        let late = Arc::new(self.companion(name, TableKind::Late, late_columns, &stream.table));
        let shuffle = shuffle(spec, &stream.table, &table);
        Some(Window {
            stream,
            shape,
            zone,
            delay: lateness.delay,
            idle,
            on_late: spec.late,
            amend_for: lateness.amend_for,
            condition,
            by,
            aggregates,
            select,
            top,
            anomaly,
            shuffle,
            table: Arc::new(table),
            late,
        })
    }

    /// Reserves the names of the window's columns, except the columns of `by`, and returns them with the partitioning.
    fn reserve_window_columns(&mut self, spec: &WindowSpec, zone: chrono_tz::Tz) -> (Names, Option<Partitioning>) {
        let rank = spec.top.as_ref().map(|_| RANK);
        let mut names = Names::generated([WINDOW_START, WINDOW_END, FINAL, REVISION].into_iter().chain(rank));
        let partitioning = if spec.running {
            None
        } else {
            let daily = PartitionSpec::default();
            let partition = spec.partition.as_ref().unwrap_or(&daily);
            let partitioning = self.partitioning(partition, "window_date", WINDOW_START, &mut names);
            Some(Partitioning { zone, ..partitioning })
        };
        for column in spec.select.keys() {
            self.reserve_column_name(column, &mut names);
        }
        if spec.postgres {
            self.check_postgres_columns(spec.select.keys());
        }
        (names, partitioning)
    }

    fn window_retention(&mut self, name: &Text, spec: &WindowSpec) -> Retention {
        if spec.running && (spec.retain.is_some() || spec.sync_deletes) {
            self.report(
                name,
                "running totals have no partitions for `retain` or `sync_deletes` to act on",
                "remove it",
            );
        }
        let settings = RetentionSettings {
            retain: spec.retain.as_ref(),
            history: spec.history.as_ref(),
            sync_deletes: spec.sync_deletes,
            lake: spec.lake,
        };
        self.retention(name, settings)
    }

    fn window_topic(&mut self, name: &Text, spec: &WindowSpec) -> Topic {
        let topic = Topic { compacted: true, ..self.topic(name, &spec.topic, WINDOW_RETENTION) };
        if spec.topic.encoding == Some(Encoding::Arrow) {
            let message = "a window needs a message for each key, and `encoding: arrow` packs many rows into one";
            self.report(name, message, "use json or avro");
        }
        // A running total that no longer changes is still the total, so its message must stay.
        let never_expires = spec.running && spec.topic.retention.is_none();
        if never_expires { Topic { retention: None, ..topic } } else { topic }
    }

    fn lateness(&mut self, spec: &WindowSpec) -> Lateness {
        let delay = self.span(spec.watermark.as_ref()).unwrap_or(Span::ZERO);
        let amend_for = self.span(spec.amend_for.as_ref());
        if let (Some(text), LatePolicy::Divert) = (&spec.amend_for, spec.late) {
            self.report(text, "`amend_for` has no effect with `late: divert`", "remove one of them");
        }
        let clause = match (spec.late, amend_for) {
            (LatePolicy::Divert, _) => format!("late divert after {delay}"),
            (LatePolicy::Amend, Some(span)) => format!("late amend for {span} after {delay}"),
            (LatePolicy::Amend, None) => "late amend".to_owned(),
        };
        Lateness { delay, amend_for, clause }
    }

    /// Finds the compiled stream that a window or a lookup reads. If it is declared but failed to compile, that has
    /// been reported, so this returns `None` without another problem.
    pub(super) fn source_stream(
        &mut self,
        from: &Text,
        pipeline: &PipelineSpec,
        streams: &[Arc<Stream>],
    ) -> Option<Arc<Stream>> {
        let declared = || pipeline.streams.keys().map(|name| &**name);
        if !declared().any(|name| name == &**from) {
            self.report(from, format!("there is no stream `{from}`"), nearest(from, declared()));
        }
        streams.iter().find(|stream| stream.table.name == from.value).cloned()
    }

    fn check_source(&mut self, spec: &WindowSpec, stream: &Table) {
        let from = &spec.from;
        if stream.has_primary_key {
            let hint = "a window would count every version of a row; aggregate a stream that has none";
            self.report(from, format!("`{from}` has a `primary_key`, so it cannot feed a window"), hint);
        }
        if !stream.replacing.is_empty() && (spec.late == LatePolicy::Divert || spec.amend_for.is_some()) {
            let message =
                format!("`{from}` has `load: replace`, so each load brings old rows again, which must not be diverted");
            self.report(from, message, "remove `late: divert` and `amend_for`");
        }
    }
}

/// Returns the shuffle that a window needs, or `None` if the rows that it combines are in one partition already. The
/// rows of a stream without a key are all in one partition. A top N needs all of a window's groups in one place.
fn shuffle(spec: &WindowSpec, stream: &Table, window: &Table) -> Option<Shuffle> {
    if stream.topic.partitions <= 1 {
        return None;
    }
    // Only a primary key can have several columns, and a stream that has one cannot feed a window.
    let key = stream.key.first()?;
    let groups_by_key = spec.by.0.iter().any(|(_, by)| by.trim_matches('"').eq_ignore_ascii_case(key));
    if groups_by_key && spec.top.is_none() {
        return None;
    }
    let table = Table {
        name: format!("{}._regroup", window.name),
        kind: TableKind::Shuffle,
        columns: Vec::new(),
        partitioning: None,
        key: Vec::new(),
        topic: Topic { name: format!("{window}._regroup"), ..stream.topic.clone() },
        sinks: Sinks { lake: false, postgres: false },
        ..window.clone()
    };
    let targets = if spec.top.is_some() || spec.by.0.is_empty() { 1 } else { stream.topic.partitions };
    Some(Shuffle { table: Arc::new(table), targets })
}

/// The stream's columns that a window's expressions read.
fn inputs<'a>(
    stream: &Stream,
    expressions: impl Iterator<Item = &'a Expression>,
    aggregates: &'a [Aggregate],
) -> Vec<Column> {
    let arguments = aggregates.iter().flat_map(|aggregate| aggregate.filter.iter().chain([&aggregate.argument]));
    let mut inputs: Vec<_> = expressions.chain(arguments).flat_map(Expression::columns).cloned().collect();
    inputs.extend(stream.table.columns.iter().filter(|column| column.name == stream.time).cloned());
    inputs.sort_by(|left, right| left.name.cmp(&right.name));
    inputs.dedup();
    inputs
}

/// The clauses of a window's [definition](Table::definition), apart from its shape, lateness and keys. They are stored,
/// so they must not be reworded.
fn definition(spec: &WindowSpec, stream: &Stream) -> Vec<String> {
    let normalize = |text: &Text| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let clause = |key: &str, text: &Option<Text>| text.as_ref().map(|text| format!("{key} {}", normalize(text)));
    let mut clauses = vec![format!("from {} on {}", spec.from, stream.time)];
    clauses.extend([clause("where", &spec.condition), clause("timezone", &spec.timezone)].into_iter().flatten());
    clauses.extend(spec.select.iter().map(|(name, text)| format!("{name}: {}", normalize(text))));
    // A date stands for its midnight in the window's zone, and a timestamp made from it for midnight in UTC, which may
    // be another day there. With this clause, changing the column's type changes the definition.
    let is_by_date = stream.table.columns.iter().any(|column| column.name == stream.time && column.ty == Type::Date);
    if is_by_date && spec.timezone.is_some() {
        clauses.push(format!("{} is a local date", stream.time));
    }
    if let Some(top) = &spec.top {
        clauses.push(format!("top {} by {}", top.n, top.by.iter().map(normalize).collect::<Vec<_>>().join(", ")));
    }
    if let Some(rule) = &spec.anomaly {
        let settings =
            [("history", &rule.history), ("min_history", &rule.min_history), ("deviations", &rule.deviations)];
        clauses.push(format!("anomaly in {}", rule.column));
        clauses.extend(settings.into_iter().filter_map(|(key, text)| clause(key, text)));
    }
    clauses
}
