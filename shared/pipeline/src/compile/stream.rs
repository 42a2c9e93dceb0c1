use std::sync::Arc;

use chrono_tz::{TZ_VARIANTS, Tz};
use tidemark_sql::Expression;
use tidemark_values::{Column, Span, Type};

use super::Compiler;
use super::names::Names;
use super::storage::{ARRIVAL_DATE, STREAM_RETENTION};
use crate::spec::{CsvSpec, PipelineSpec, StreamSpec, Text};
use crate::{Dialect, Field, Kind, Stream, Table, columns, nearest};

const DEFAULT_MAX_FUTURE: Span = Span::seconds(300);

impl Compiler {
    pub(super) fn stream(&mut self, name: &Text, spec: &StreamSpec, pipeline: &PipelineSpec) -> Option<Stream> {
        self.take_table_names(name, "stream", "rejects");
        let mut names = Names::default();
        let partitioning = self.partitioning(&spec.partition, ARRIVAL_DATE, columns::INGESTED_AT, &mut names);
        spec.fields.keys().chain(spec.derive.keys()).for_each(|column| self.take_column_name(column, &mut names));
        if spec.postgres {
            self.check_postgres_columns(spec.fields.keys().chain(spec.derive.keys()));
        }
        let topic = self.topic(name, &spec.topic, STREAM_RETENTION, false);
        let http_path = spec.http.as_ref().map(|http| self.http_path(&http.path, name));
        let dialect = self.dialect(&spec.csv);
        let max_future = self.span(spec.max_future.as_ref()).unwrap_or(DEFAULT_MAX_FUTURE);

        let fields = self.fields(name, spec)?;
        let mut columns: Vec<_> = fields.iter().map(|field| field.column.clone()).collect();
        let derived = self.derived(spec, &mut columns)?;
        columns.extend(columns::lineage());
        let condition = spec.condition.as_ref().and_then(|text| self.plan(text, &columns, Expression::condition));
        let time = spec.time.as_ref().and_then(|time| self.time(time, &columns));
        let time = time.unwrap_or_else(|| columns::INGESTED_AT.to_owned());
        let key: Vec<_> =
            spec.key.iter().filter_map(|key| self.key_column(key, &columns)).map(|key| key.name).collect();

        let grouped = pipeline.windows.values().filter(|window| window.from.value == name.value).flat_map(|w| &w.by);
        let is_indexed = |name: &String| key.contains(name) || grouped.clone().any(|by| by.eq_ignore_ascii_case(name));
        let indexed = columns.iter().map(|column| column.name.clone()).filter(is_indexed).collect();
        columns.extend(columns::position());
        let table = Table {
            namespace: self.pipeline.clone(),
            name: name.to_string(),
            kind: Kind::Stream,
            columns,
            partitioning,
            definition: format!("key [{}] over {} partitions", key.join(", "), topic.partitions),
            key,
            topic,
            rejects_topic: format!("{}.{name}_rejects", self.pipeline),
            postgres: spec.postgres,
        };
        let rejects = Arc::new(self.companion(name, Kind::Rejects, columns::rejects(), &table));
        let table = Arc::new(table);
        Some(Stream { http_path, dialect, fields, derived, condition, time, max_future, indexed, table, rejects })
    }

    fn fields(&mut self, name: &Text, spec: &StreamSpec) -> Option<Vec<Field>> {
        let zone = spec.timezone.as_ref().and_then(|text| {
            let closest = TZ_VARIANTS.iter().map(|zone| zone.name()).min_by_key(|zone| strsim::levenshtein(text, zone));
            let hint = format!("use an IANA name, such as {}", closest.unwrap_or("UTC"));
            self.expect(text.parse().ok(), text, format!("`{text}` is not a time zone"), hint)
        });
        // Collected in two steps so that one bad field does not hide the next.
        let fields: Vec<_> =
            spec.fields.iter().map(|(name, field)| self.field(name, field, zone.unwrap_or(Tz::UTC))).collect();
        self.expect(fields.first(), name, format!("`{name}` has no fields"), "list its columns under `fields:`")?;
        fields.into_iter().collect()
    }

    fn derived(&mut self, spec: &StreamSpec, columns: &mut Vec<Column>) -> Option<Vec<(String, Expression)>> {
        let mut derived = Vec::new();
        for (name, text) in &spec.derive {
            let visible = [columns.as_slice(), &columns::lineage()].concat();
            let expression = self.plan(text, &visible, Expression::plan)?;
            columns.push(Column::optional(name, expression.ty()));
            derived.push((name.to_string(), expression));
        }
        Some(derived)
    }

    fn time(&mut self, name: &Text, columns: &[Column]) -> Option<String> {
        let column = self.column(name, columns)?;
        let message = format!("the event time must be a timestamp or a date, but `{name}` is {}", column.ty);
        let hint = "give it the type timestamp; for a count of seconds add `format: epoch_seconds`";
        self.expect(column.ty.is_temporal().then(|| column.name.clone()), name, message, hint)
    }

    pub(super) fn key_column(&mut self, name: &Text, columns: &[Column]) -> Option<Column> {
        let column = self.column(name, columns)?;
        let single = (column.ty != Type::List).then(|| column.clone());
        self.expect(single, name, format!("`{name}` is a list, which cannot be a key"), "derive one value from it")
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
        } else if ["v1", "healthz", "readyz", "metrics"].contains(&segments[0]) {
            self.report(path, format!("`{path}` is among Tidemark's own routes"), "choose another");
        } else if let Err(collision) = self.paths.take(path, format!("the path of `{stream}`")) {
            self.report(path, collision, "give each stream its own");
        }
        path.to_string()
    }

    fn dialect(&mut self, spec: &CsvSpec) -> Dialect {
        let delimiter = spec.delimiter.as_ref().and_then(|text| {
            let byte = match text.as_bytes() {
                b"tab" | br"\t" => Some(b'\t'),
                &[byte] if !b"\"\r\n".contains(&byte) => Some(byte),
                _ => None,
            };
            self.expect(byte, text, format!("`{text}` cannot be a delimiter"), "give one ASCII character, or `tab`")
        });
        let encoding = spec.encoding.as_ref().and_then(|text| {
            let encoding = encoding_rs::Encoding::for_label_no_replacement(text.as_bytes());
            let hint = nearest(text, ["utf-8", "utf-16le", "utf-16be", "latin1", "windows-1252", "shift_jis", "gbk"]);
            self.expect(encoding, text, format!("`{text}` is not an encoding"), hint)
        });
        Dialect { delimiter, header: spec.header, encoding }
    }
}
