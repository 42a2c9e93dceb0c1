use std::sync::Arc;

use tidemark_expr::{Aggregate, Expression};
use tidemark_plan::{Late, Shape, Shuffle, Stream, Window, group_columns};
use tidemark_schema::columns::{FINAL, RANK, REASON, REVISION, WINDOW_END, WINDOW_START};
use tidemark_schema::{Encoding, Partitioning, Retention, Sinks, Table, TableKind, Topic, columns};
use tidemark_types::{Column, Span, Type, nearest};

use super::Compiler;
use super::names::Names;
use super::select::Selection;
use super::storage::WINDOW_RETENTION;
use crate::spec::{PartitionSpec, PipelineSpec, Text, WindowSpec};

const DEFAULT_IDLE: Span = Span::seconds(30);

impl Compiler {
    pub(super) fn window(
        &mut self,
        name: &Text,
        spec: &WindowSpec,
        pipeline: &PipelineSpec,
        streams: &[Arc<Stream>],
    ) -> Option<Window> {
        self.take_table_names(name, "window", "late");
        let zone = self.zone(spec.timezone.as_ref());
        let (mut names, partitioning) = self.window_columns(spec, zone);
        let topic = self.window_topic(name, spec);
        let shape = self.shape(name, spec, zone);
        let (delay, amend_for, lateness) = self.lateness(spec);
        let idle = self.span(spec.idle.as_ref()).unwrap_or(DEFAULT_IDLE);

        let stream = self.source(&spec.from, pipeline, streams)?;
        self.check_source(spec, &stream.table);
        let condition = spec.condition.as_ref();
        let condition =
            condition.and_then(|text| self.plan(text, stream.table.message_columns(), Expression::condition));
        let (by, keys): (Vec<_>, Vec<_>) = self.grouping(spec, &stream, &mut names)?.into_iter().unzip();
        let any_shape = shape.as_ref().map_or(Shape::Session(Span::TICK), |(shape, _)| *shape);
        let group = group_columns(by.iter().map(|(column, _)| column), any_shape);
        let Selection { aggregates, columns: select } = self.selection(name, spec, &stream, group.clone())?;
        let selected: Vec<_> = select.iter().map(|(column, _)| column.clone()).collect();
        let top = spec.top.as_ref().and_then(|top| self.top(top, spec, &[&*group, &selected].concat(), by.len()));

        let (shape, words) = shape?;
        let rank = Vec::from_iter(top.is_some().then(|| Column::required(RANK, Type::Int)));
        let key = group[if top.is_some() { by.len() } else { 0 }..].iter().filter(|column| column.name != WINDOW_END);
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
            retention: self.window_keeping(name, spec),
            definition: [vec![words, lateness], keys, definition(spec, &stream)].concat(),
            inputs: inputs(&stream, condition.iter().chain(by.iter().map(|(_, key)| key)), &aggregates),
        };
        let anomaly = spec.anomaly.as_ref().and_then(|rule| self.anomaly((name, rule), &table, &group, &selected));
        let late_columns = [stream.table.columns.as_slice(), &[Column::required(REASON, Type::Text)]].concat();
        let late = Arc::new(self.companion(name, TableKind::Late, late_columns, &stream.table));
        let (shuffle, table, on_late) = (shuffle(spec, &stream.table, &table), Arc::new(table), spec.late);
        Some(Window {
            stream,
            shape,
            zone,
            delay,
            idle,
            on_late,
            amend_for,
            condition,
            by,
            aggregates,
            select,
            top,
            anomaly,
            shuffle,
            table,
            late,
        })
    }

    /// Takes the names of all its columns but those of `by`.
    fn window_columns(&mut self, spec: &WindowSpec, zone: chrono_tz::Tz) -> (Names, Option<Partitioning>) {
        let rank = spec.top.as_ref().map(|_| RANK);
        let mut names = Names::generated([WINDOW_START, WINDOW_END, FINAL, REVISION].into_iter().chain(rank));
        let by_day = PartitionSpec::default();
        let folders = (!spec.running).then(|| spec.partition.as_ref().unwrap_or(&by_day));
        let partitioning = folders.map(|folders| self.partitioning(folders, "window_date", WINDOW_START, &mut names));
        spec.select.keys().for_each(|column| self.take_column_name(column, &mut names));
        self.check_postgres_columns(spec.select.keys().filter(|_| spec.postgres));
        (names, partitioning.map(|partitioning| Partitioning { zone, ..partitioning }))
    }

    fn window_keeping(&mut self, name: &Text, spec: &WindowSpec) -> Retention {
        if spec.running && (spec.retain.is_some() || spec.sync_deletes) {
            self.report(
                name,
                "running totals have no partitions for `retain` or `sync_deletes` to act on",
                "remove it",
            );
        }
        self.retention(name, [&spec.retain, &spec.history], spec.sync_deletes, spec.lake)
    }

    /// A running total that no longer changes is still the total, so its message must stay.
    fn window_topic(&mut self, name: &Text, spec: &WindowSpec) -> Topic {
        let topic = self.topic(name, &spec.topic, WINDOW_RETENTION, true);
        if spec.topic.encoding == Some(Encoding::Arrow) {
            let message = "a window needs a message for each key, and `encoding: arrow` packs many rows into one";
            self.report(name, message, "use json or avro");
        }
        Topic { retention: topic.retention.filter(|_| !spec.running || spec.topic.retention.is_some()), ..topic }
    }

    /// The delay, `amend_for`, and what they come to in words. Rows that were diverted cannot be had back, so the words
    /// are part of the window's definition.
    fn lateness(&mut self, spec: &WindowSpec) -> (Span, Option<Span>, String) {
        let delay = self.span(spec.watermark.as_ref()).unwrap_or(Span::ZERO);
        let amend_for = self.span(spec.amend_for.as_ref());
        if let (Some(text), Late::Divert) = (&spec.amend_for, spec.late) {
            self.report(text, "`amend_for` has no effect with `late: divert`", "remove one of them");
        }
        let words = match (spec.late, amend_for) {
            (Late::Divert, _) => format!("late divert after {delay}"),
            (Late::Amend, Some(span)) => format!("late amend for {span} after {delay}"),
            (Late::Amend, None) => "late amend".to_owned(),
        };
        (delay, amend_for, words)
    }

    pub(super) fn source(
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
        if !stream.replacing.is_empty() && (spec.late == Late::Divert || spec.amend_for.is_some()) {
            let message =
                format!("`{from}` has `load: replace`, so each load brings old rows again, which must not be diverted");
            self.report(from, message, "remove `late: divert` and `amend_for`");
        }
    }
}

/// The rows of a stream without a key are all in one partition. Leaders need all of a window's groups in one place.
fn shuffle(spec: &WindowSpec, stream: &Table, window: &Table) -> Option<Shuffle> {
    let key = stream.key.first().filter(|_| stream.topic.partitions > 1)?;
    let has_key = spec.by.0.iter().any(|(_, by)| by.trim_matches('"').eq_ignore_ascii_case(key));
    if has_key && spec.top.is_none() {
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
    others: impl Iterator<Item = &'a Expression>,
    aggregates: &'a [Aggregate],
) -> Vec<Column> {
    let arguments = aggregates.iter().flat_map(|aggregate| aggregate.filter.iter().chain([&aggregate.argument]));
    let mut inputs: Vec<_> = others.chain(arguments).flat_map(Expression::columns).cloned().collect();
    inputs.extend(stream.table.columns.iter().filter(|column| column.name == stream.time).cloned());
    inputs.sort_by(|one, other| one.name.cmp(&other.name));
    inputs.dedup();
    inputs
}

fn definition(spec: &WindowSpec, stream: &Stream) -> Vec<String> {
    let tidy = |text: &Text| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let given = |key: &str, text: &Option<Text>| text.as_ref().map(|text| format!("{key} {}", tidy(text)));
    let mut clauses = vec![format!("from {} on {}", spec.from, stream.time)];
    clauses.extend([given("where", &spec.condition), given("timezone", &spec.timezone)].into_iter().flatten());
    clauses.extend(spec.select.iter().map(|(name, text)| format!("{name}: {}", tidy(text))));
    // As a timestamp, a stored date would be midnight in UTC, which may be another day in the zone.
    let is_by_date = stream.table.columns.iter().any(|column| column.name == stream.time && column.ty == Type::Date);
    clauses.extend((is_by_date && spec.timezone.is_some()).then(|| format!("{} is a local date", stream.time)));
    if let Some(top) = &spec.top {
        clauses.push(format!("top {} by {}", top.n, top.by.iter().map(tidy).collect::<Vec<_>>().join(", ")));
    }
    if let Some(rule) = &spec.anomaly {
        let settings =
            [("history", &rule.history), ("min_history", &rule.min_history), ("deviations", &rule.deviations)];
        clauses.push(format!("anomaly in {}", rule.column));
        clauses.extend(settings.into_iter().filter_map(|(key, text)| given(key, text)));
    }
    clauses
}
