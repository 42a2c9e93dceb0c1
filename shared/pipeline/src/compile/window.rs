use std::sync::Arc;

use tidemark_sql::{Aggregate, Expression, Function};
use tidemark_values::{Column, Span, Type};

use super::Compiler;
use super::names::Names;
use super::storage::WINDOW_RETENTION;
use crate::columns::{ERROR, FINAL, REASON, REVISION, WINDOW_END, WINDOW_START};
use crate::spec::{Late, PipelineSpec, Text, WindowSpec};
use crate::{Kind, Stream, Table, Window, nearest};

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
        let mut names = Names::generated([WINDOW_START, WINDOW_END, FINAL, REVISION]);
        let partitioning = self.partitioning(&spec.partition, "window_date", WINDOW_START, &mut names);
        spec.by.iter().chain(spec.select.keys()).for_each(|column| self.take_column_name(column, &mut names));
        if spec.postgres {
            self.check_postgres_columns(spec.by.iter().chain(spec.select.keys()));
        }
        let topic = self.topic(name, &spec.topic, WINDOW_RETENTION, true);
        let size = self.size(&spec.tumble);
        let delay = self.span(spec.watermark.as_ref()).unwrap_or(Span::ZERO);
        let idle = self.span(spec.idle.as_ref()).unwrap_or(DEFAULT_IDLE);
        let amend_for = self.span(spec.amend_for.as_ref());
        if let (Some(text), Late::Divert) = (&spec.amend_for, spec.late) {
            self.report(text, "`amend_for` has no effect with `late: divert`", "remove one of them");
        }

        let stream = self.source(&spec.from, pipeline, streams)?;
        self.check_source(spec, &stream.table);
        let inputs = stream.table.message_columns();
        let condition = spec.condition.as_ref().and_then(|text| self.plan(text, inputs, Expression::condition));
        let by = self.grouping(name, spec, &stream);
        let aggregates = self.aggregates(name, spec, inputs);
        let size = size?;
        let table = Table {
            namespace: self.pipeline.clone(),
            name: name.to_string(),
            kind: Kind::Window,
            columns: result_columns(&by, &aggregates),
            partitioning,
            key: by.iter().map(|column| column.name.clone()).chain([WINDOW_START.to_owned()]).collect(),
            has_primary_key: false,
            replacing: Vec::new(),
            topic,
            rejects_topic: stream.table.rejects_topic.clone(),
            postgres: spec.postgres,
            definition: definition(spec, &stream, size, delay, amend_for),
        };
        let late_columns = [stream.table.columns.as_slice(), &[Column::required(REASON, Type::Text)]].concat();
        let late = Arc::new(self.companion(name, Kind::Late, late_columns, &stream.table));
        let (table, on_late) = (Arc::new(table), spec.late);
        Some(Window { stream, size, delay, idle, on_late, amend_for, condition, by, aggregates, table, late })
    }

    fn size(&mut self, text: &Text) -> Option<Span> {
        let size = self.span(Some(text))?;
        if text.contains('w') {
            self.report(text, "calendar weeks are not supported", "`7d` gives seven days, counted from 1970-01-01");
        }
        self.expect((size > Span::ZERO).then_some(size), text, "a window cannot be empty", "give a length like 1h")
    }

    fn source(&mut self, from: &Text, pipeline: &PipelineSpec, streams: &[Arc<Stream>]) -> Option<Arc<Stream>> {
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

    /// Each partition is aggregated alone, so all the rows of a group must be in one.
    fn grouping(&mut self, name: &Text, spec: &WindowSpec, stream: &Stream) -> Vec<Column> {
        let by: Vec<_> = spec.by.iter().filter_map(|by| self.key_column(by, stream.table.message_columns())).collect();
        if let [key] = stream.table.key.as_slice()
            && stream.table.topic.partitions > 1
            && by.len() == spec.by.len()
            && !by.iter().any(|column| &column.name == key)
        {
            let hint = format!("add `{key}` to `by`, or remove the stream's `key` to group by anything");
            self.report(spec.by.first().unwrap_or(name), format!("`by` must include `{key}`, the stream's key"), hint);
        }
        by
    }

    fn aggregates(&mut self, name: &Text, spec: &WindowSpec, inputs: &[Column]) -> Vec<(String, Aggregate)> {
        if spec.select.is_empty() {
            self.report(
                name,
                format!("`{name}` selects nothing"),
                "add a column under `select:`, like `rows: count(*)`",
            );
        }
        let plan = |(name, text): (&Text, _)| Some((name.to_string(), self.plan(text, inputs, Aggregate::plan)?));
        spec.select.iter().filter_map(plan).collect()
    }
}

fn result_columns(by: &[Column], aggregates: &[(String, Aggregate)]) -> Vec<Column> {
    let mut columns = by.to_vec();
    columns.extend([Column::required(WINDOW_START, Type::Timestamp), Column::required(WINDOW_END, Type::Timestamp)]);
    columns.extend(aggregates.iter().map(|(name, aggregate)| Column {
        name: name.clone(),
        ty: aggregate.ty,
        required: aggregate.function == Function::Count,
    }));
    columns.extend([
        Column::required(FINAL, Type::Bool),
        Column::required(REVISION, Type::Int),
        Column::optional(ERROR, Type::Text),
    ]);
    columns
}

/// Lateness is part of it because rows that were diverted, and state that was dropped, cannot be had back.
fn definition(spec: &WindowSpec, stream: &Stream, size: Span, delay: Span, amend_for: Option<Span>) -> String {
    let tidy = |text: &Text| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let select = spec.select.values().map(tidy).collect::<Vec<_>>().join(", ");
    let condition = spec.condition.as_ref().map(|text| format!(" where {}", tidy(text))).unwrap_or_default();
    let late = match (spec.late, amend_for) {
        (Late::Divert, _) => format!("divert after {delay}"),
        (Late::Amend, Some(span)) => format!("amend for {span} after {delay}"),
        (Late::Amend, None) => "amend".to_owned(),
    };
    format!("select {select} from {}{condition} tumble {size} on {} late {late}", spec.from, stream.time)
}
