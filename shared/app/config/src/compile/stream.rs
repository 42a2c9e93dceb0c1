//! Takes a stream as written, and gives a [`Stream`] with its table and its table of rejects.

use std::sync::Arc;

use tidemark_expr::Expression;
use tidemark_plan::{Derived, Field, Stream};
use tidemark_schema::{Encoding, LoadSource, Partitioning, Retention, Sinks, Table, TableKind, Topic, columns};
use tidemark_types::{Column, Span, Type};

use super::Compiler;
use super::field::ParseDefaults;
use super::names::Names;
use super::storage::{ARRIVAL_DATE, RetentionSettings, STREAM_RETENTION};
use crate::rules_hash::rules_hash;
use crate::spec::{LoadMode, PipelineSpec, StreamSpec, Text};

const DEFAULT_MAX_FUTURE: Span = Span::seconds(300);

impl Compiler {
    /// `compiled` are the streams that have been compiled so far, among them those that this one looks up.
    pub(super) fn stream(
        &mut self,
        name: &Text,
        spec: &StreamSpec,
        pipeline: &PipelineSpec,
        compiled: &[Arc<Stream>],
    ) -> Option<Stream> {
        self.reserve_table_names(name, "stream", "rejects");
        let mut names = Names::default();
        let partitioning = self.reserve_stream_columns(spec, &mut names);
        let topic = self.stream_topic(name, spec);
        let http_path = spec.http.as_ref().map(|http| self.http_path(&http.path, name));
        let dialect = self.dialect(spec);
        let tolerance = self.tolerance(spec);
        let max_future = self.span(spec.max_future.as_ref()).unwrap_or(DEFAULT_MAX_FUTURE);
        let folder = spec.folder.as_ref().and_then(|folder| self.landing_folder(name, folder));
        let url = spec.url.as_ref().and_then(|url| self.url(name, url, spec));
        let kafka = spec.kafka.as_ref().map(|kafka| self.foreign_topic(name, kafka));

        let fields = self.fields(name, spec)?;
        let mut columns: Vec<_> = fields.iter().map(|field| field.column.clone()).collect();
        let lookups = self.lookups(spec, pipeline, compiled, &mut columns, &mut names)?;
        let derived = self.derived(spec, pipeline, &mut columns)?;
        columns.extend(columns::lineage());
        let condition = spec.condition.as_ref().and_then(|text| self.plan(text, &columns, Expression::condition));
        let checks = self.checks(spec, &columns);
        let time = spec.time.as_ref().and_then(|time| self.event_time_column(time, &columns));
        let time = time.unwrap_or_else(|| columns::INGESTED_AT.to_owned());
        let key = self.key_columns(spec, &columns);
        let has_primary_key = spec.primary_key.is_some();
        let replacing = replacing_sources(spec);

        let indexed = indexed_columns(name, &key, &columns, pipeline);
        columns.extend(columns::position());
        let table = Table {
            namespace: self.pipeline.clone(),
            name: name.to_string(),
            kind: TableKind::Stream,
            columns,
            partitioning: Some(partitioning),
            definition: vec![definition(&key, has_primary_key, &topic, &replacing)],
            inputs: Vec::new(),
            encoding: spec.topic.encoding.unwrap_or(Encoding::Avro),
            key,
            has_primary_key,
            replacing,
            topic,
            rejects_topic: format!("{}.{name}_rejects", self.pipeline),
            sinks: Sinks { lake: spec.lake, postgres: spec.postgres },
            retention: self.stream_retention(name, spec),
        };
        let rejects = Arc::new(self.companion(name, TableKind::Rejects, columns::rejects(), &table));
        let table = Arc::new(table);
        Some(Stream {
            http_path,
            folder,
            url,
            kafka,
            keeps_raw: spec.raw,
            rules: rules_hash(&pipeline.untyped, name),
            dialect,
            date_order: spec.date_order.map(Into::into),
            fields,
            lookups,
            derived,
            condition,
            checks,
            tolerance,
            time,
            max_future,
            indexed,
            table,
            rejects,
        })
    }

    /// Reserves the names of the partition column, the fields and the derived columns, and returns the partitioning.
    fn reserve_stream_columns(&mut self, spec: &StreamSpec, names: &mut Names) -> Partitioning {
        let partitioning = self.partitioning(&spec.partition, ARRIVAL_DATE, columns::INGESTED_AT, names);
        for column in spec.fields.keys().chain(spec.derive.keys()) {
            self.reserve_column_name(column, names);
        }
        if spec.postgres {
            let selected = spec.lookup.iter().flat_map(|lookup| &lookup.select.0);
            let looked_up = selected.map(|(alias, source_name)| alias.as_ref().unwrap_or(source_name));
            self.check_postgres_columns(spec.fields.keys().chain(spec.derive.keys()).chain(looked_up));
        }
        partitioning
    }

    fn stream_retention(&mut self, name: &Text, spec: &StreamSpec) -> Retention {
        let settings = RetentionSettings {
            retain: spec.retain.as_ref(),
            history: spec.history.as_ref(),
            sync_deletes: spec.sync_deletes,
            lake: spec.lake,
        };
        self.retention(name, settings)
    }

    /// Returns the stream's topic. With a primary key the topic is compacted and never expires. The file's `retention`
    /// then says how long compaction must leave a superseded row alone, so that the lake can still read it.
    fn stream_topic(&mut self, name: &Text, spec: &StreamSpec) -> Topic {
        let topic = self.topic(name, &spec.topic, STREAM_RETENTION);
        let Some(primary_key) = &spec.primary_key else { return topic };
        if let Some(key) = &spec.key {
            self.report(key, "the `primary_key` is also the Kafka key", "remove `key`");
        }
        if spec.topic.encoding == Some(Encoding::Arrow) {
            let message = "a `primary_key` needs a message for each row, and `encoding: arrow` packs many into one";
            self.report(name, message, "use avro or json");
        }
        self.require(primary_key.first(), name, "the `primary_key` is empty", "name its columns, or remove it");
        Topic { retention: None, compacted: true, uncompacted_for: topic.retention, ..topic }
    }

    fn fields(&mut self, name: &Text, spec: &StreamSpec) -> Option<Vec<Field>> {
        let defaults = ParseDefaults {
            zone: self.zone(spec.timezone.as_ref()),
            date_style: spec.date_order.map(Into::into),
            number_style: spec.decimal.map(Into::into),
        };
        // Collected in two steps so that one bad field does not hide the next.
        let fields: Vec<_> = spec.fields.iter().map(|(name, field)| self.field(name, field, defaults)).collect();
        self.require(fields.first(), name, format!("`{name}` has no fields"), "list its columns under `fields:`")?;
        fields.into_iter().collect()
    }

    fn derived(
        &mut self,
        spec: &StreamSpec,
        pipeline: &PipelineSpec,
        columns: &mut Vec<Column>,
    ) -> Option<Vec<(String, Derived)>> {
        let mut derived = Vec::new();
        for (name, text) in &spec.derive {
            let visible = [columns.as_slice(), &columns::lineage()].concat();
            let (ty, derivation) = match super::learn::prediction(text) {
                Some((learner, output)) => {
                    self.check_prediction(&learner, pipeline, &visible)?;
                    (output.ty(), Derived::Predicted(learner.value, output))
                }
                None => {
                    let expression = self.plan(text, &visible, Expression::plan)?;
                    (expression.ty(), Derived::Sql(expression))
                }
            };
            columns.push(Column::optional(name, ty));
            derived.push((name.to_string(), derivation));
        }
        Some(derived)
    }

    fn event_time_column(&mut self, name: &Text, columns: &[Column]) -> Option<String> {
        let column = self.column(name, columns)?;
        let message = format!("the event time must be a timestamp or a date, but `{name}` is {}", column.ty);
        let hint = "give it the type timestamp; for a count of seconds add `format: epoch_seconds`";
        self.ensure(column.ty.is_temporal(), name, message, hint)?;
        Some(column.name.clone())
    }

    fn key_columns(&mut self, spec: &StreamSpec, columns: &[Column]) -> Vec<String> {
        let names = spec.primary_key.as_deref().unwrap_or(spec.key.as_slice());
        names.iter().filter_map(|name| self.key_column(name, columns)).collect()
    }

    fn key_column(&mut self, name: &Text, columns: &[Column]) -> Option<String> {
        let column = self.column(name, columns)?;
        let message = format!("`{name}` is a list, which cannot be a key");
        self.ensure(column.ty != Type::List, name, message, "derive one value from it")?;
        Some(column.name.clone())
    }

    fn http_path(&mut self, path: &Text, stream: &str) -> String {
        let is_segment = |segment: &str| {
            segment.starts_with(|c: char| c != '.')
                && segment.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let segments: Vec<_> = path.strip_prefix('/').unwrap_or_default().split('/').collect();
        if !segments.iter().all(|segment| is_segment(segment)) {
            let hint = "write it like /orders, with letters, digits, `-`, `_` and `.`";
            self.report(path, format!("`{path}` is not a path"), hint);
        } else if ["v1", "console", "healthz", "readyz", "metrics", "schemas", "subjects"].contains(&segments[0]) {
            self.report(path, format!("`{path}` is among Tidemark's own routes"), "choose another");
        } else if let Err(collision) = self.http_paths.reserve(path, format!("the path of `{stream}`")) {
            self.report(path, collision, "give each stream its own");
        }
        path.to_string()
    }
}

/// The columns that are in the stream's key, or that one of its windows groups by.
fn indexed_columns(stream: &str, key: &[String], columns: &[Column], pipeline: &PipelineSpec) -> Vec<String> {
    let windows = pipeline.windows.values().filter(|window| *window.from == *stream);
    let group_keys = windows.flat_map(|window| &window.by.0);
    let is_indexed =
        |name: &String| key.contains(name) || group_keys.clone().any(|(_, by)| by.eq_ignore_ascii_case(name));
    columns.iter().map(|column| column.name.clone()).filter(is_indexed).collect()
}

/// The one clause of a stream's [definition](Table::definition). It is stored, so it must not be reworded.
fn definition(key: &[String], is_primary: bool, topic: &Topic, replacing: &[LoadSource]) -> String {
    let mut text = format!("key [{}] over {} partitions", key.join(", "), topic.partitions);
    if is_primary {
        text.insert_str(0, "primary ");
    }
    if !replacing.is_empty() {
        text +=
            if replacing.contains(&LoadSource::Http) { ", replaced by each load" } else { ", replaced by each file" };
    }
    text
}

/// Under `load: replace`, the sources whose loads replace each other's rows. HTTP and `tidemark send` are among them
/// only if the stream has no `url` or `folder`. If it has one, rows that are posted or sent are appended instead.
fn replacing_sources(stream: &StreamSpec) -> Vec<LoadSource> {
    if stream.load != Some(LoadMode::Replace) {
        return Vec::new();
    }
    let mut sources = vec![LoadSource::File, LoadSource::Folder, LoadSource::Url];
    let fetches_files = stream.url.is_some() || stream.folder.is_some();
    if !fetches_files {
        sources.extend([LoadSource::Http, LoadSource::Send]);
    }
    sources
}
