//! Takes the storage keys of a stream or window, and gives its topic, partitioning, retention and companion tables.

use chrono_tz::Tz;
use tidemark_schema::{CATALOG, Encoding, Partitioning, Period, Retention, Sinks, Table, TableKind, Topic, columns};
use tidemark_types::{Column, Span};

use super::Compiler;
use super::names::Names;
use crate::spec::{PartitionSpec, Text, TopicSpec};

const DEFAULT_PARTITIONS: i32 = 6;
const MAX_PARTITIONS: i32 = 1000;
pub(super) const STREAM_RETENTION: Span = Span::days(7);
pub(super) const WINDOW_RETENTION: Span = Span::days(3);
pub(super) const ARRIVAL_DATE: &str = "ingest_date";

/// A table's `retain`, `history`, `sync_deletes` and `lake` as written.
pub(super) struct RetentionSettings<'a> {
    pub retain: Option<&'a Text>,
    pub history: Option<&'a Text>,
    pub sync_deletes: bool,
    pub lake: bool,
}

impl Compiler {
    /// Returns the table's topic, which is not compacted unless the caller changes that.
    pub(super) fn topic(&mut self, table: &Text, spec: &TopicSpec, default_retention: Span) -> Topic {
        let at = spec.name.as_ref().unwrap_or(table);
        let name = spec.name.as_ref().map_or_else(|| format!("{}.{table}", self.pipeline), Text::to_string);
        let is_legal = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && !name.contains("._")
            && name.len() <= 200;
        if spec.name.is_some() && !is_legal {
            let hint = "use letters, digits, `.`, `_` and `-`; names with `._` are Tidemark's own";
            self.report(at, format!("`{name}` cannot name a topic"), hint);
        }
        self.reserve_topic_name(at, &name, table);
        let partitions = spec.partitions.as_ref().and_then(|text| {
            let count = text.parse().ok().filter(|count| (1..=MAX_PARTITIONS).contains(count));
            let message = format!("a topic cannot have {text} partitions");
            self.require(count, text, message, format!("give 1 to {MAX_PARTITIONS}"))
        });
        Topic {
            name,
            partitions: partitions.unwrap_or(DEFAULT_PARTITIONS),
            retention: Some(self.span(spec.retention.as_ref()).unwrap_or(default_retention)),
            compacted: false,
            uncompacted_for: None,
        }
    }

    fn reserve_topic_name(&mut self, at: &Text, name: &str, table: &str) {
        // Kafka takes names that differ only in `.` and `_` for a collision. If the earlier owner is a table of this
        // same name, the duplicate table has been reported already, so its topic is not reported too.
        if let Err(collision) = self.topic_names.reserve(&name.replace('.', "_"), format!("the topic of `{table}`"))
            && !collision.ends_with(&format!("`{table}`"))
        {
            self.report(at, format!("the topic {collision}"), "give one of them another `topic: {name: …}`");
        }
    }

    /// Returns the lake's partitioning by `time_column`, in UTC, and reserves the partition column's name among the
    /// table's column `names`.
    pub(super) fn partitioning(
        &mut self,
        spec: &PartitionSpec,
        default_name: &str,
        time_column: &'static str,
        names: &mut Names,
    ) -> Partitioning {
        match &spec.column {
            Some(name) => self.reserve_column_name(name, names),
            None => drop(names.reserve(default_name, "the partition column".to_owned())),
        }
        Partitioning {
            name: spec.column.as_deref().unwrap_or(default_name).to_owned(),
            period: spec.by,
            of: time_column,
            zone: Tz::UTC,
        }
    }

    pub(super) fn retention(&mut self, table: &Text, settings: RetentionSettings<'_>) -> Retention {
        let RetentionSettings { retain, history, sync_deletes, lake } = settings;
        let retain = retain.and_then(|text| self.retention_span(text));
        let history = history.and_then(|text| self.retention_span(text));
        if !lake && (history.is_some() || sync_deletes) {
            let message = format!("`history` and `sync_deletes` are about the lake, and `{table}` has `lake: false`");
            self.report(table, message, "remove one of them");
        }
        Retention { retain, history, sync_deletes }
    }

    fn retention_span(&mut self, text: &Text) -> Option<Span> {
        let span = self.span(Some(text))?;
        self.ensure(span > Span::ZERO, text, "this cannot be zero", "remove it, or give a length like 30d")?;
        Some(span)
    }

    /// Returns a *companion* table: the rejects of the stream `owner`, or the late rows or alerts of the window
    /// `owner`. It takes its retention from `source`, the table that its rows come from, which for late rows is the
    /// stream.
    pub(super) fn companion(&mut self, owner: &Text, kind: TableKind, columns: Vec<Column>, source: &Table) -> Table {
        let name = format!("{owner}_{}", kind.as_str());
        let topic = format!("{}.{name}", self.pipeline);
        self.reserve_topic_name(owner, &topic, &name);
        Table {
            namespace: self.pipeline.clone(),
            name,
            kind,
            columns,
            partitioning: match kind {
                TableKind::Late => source.partitioning.clone(),
                _ => daily_partitioning(columns::INGESTED_AT),
            },
            key: Vec::new(),
            has_primary_key: false,
            replacing: Vec::new(),
            topic: Topic {
                name: topic,
                partitions: 1,
                retention: source.topic.retention.or(source.topic.uncompacted_for),
                compacted: false,
                uncompacted_for: None,
            },
            rejects_topic: source.rejects_topic.clone(),
            sinks: Sinks { lake: true, postgres: false },
            retention: Retention { sync_deletes: false, ..source.retention },
            encoding: Encoding::Json,
            definition: Vec::new(),
            inputs: Vec::new(),
        }
    }
}

fn daily_partitioning(time_column: &'static str) -> Option<Partitioning> {
    Some(Partitioning { name: ARRIVAL_DATE.to_owned(), period: Period::Day, of: time_column, zone: Tz::UTC })
}

/// The catalog's table of loads, with this pipeline's topic for it. Every table needs a topic for its undecodable
/// messages, and this one borrows that of `rejects`, which is the table of rejects of the first stream.
pub(super) fn loads_table(pipeline: &str, rejects: &Table) -> Table {
    Table {
        namespace: CATALOG.to_owned(),
        name: "loads".to_owned(),
        kind: TableKind::Loads,
        columns: columns::loads(),
        partitioning: daily_partitioning("ingested_at"),
        key: vec!["load_id".to_owned()],
        has_primary_key: false,
        replacing: Vec::new(),
        topic: Topic {
            name: format!("{pipeline}._loads"),
            partitions: 1,
            retention: Some(Span::days(30)),
            compacted: false,
            uncompacted_for: None,
        },
        rejects_topic: rejects.topic.name.clone(),
        sinks: Sinks { lake: true, postgres: true },
        retention: Retention::default(),
        encoding: Encoding::Json,
        definition: Vec::new(),
        inputs: Vec::new(),
    }
}
