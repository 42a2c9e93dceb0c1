//! Takes a model as written, and gives its table and a [`Model`] with its SQL, schedule and exports.

use std::sync::Arc;

use tidemark_expr::{PlanError, PlannedQuery, Planner};
use tidemark_schema::{Encoding, Retention, Sinks, Table, TableKind, Topic, columns};
use tidemark_types::{Column, Timestamp, Type, nearest};

use super::Compiler;
use super::names::Names;
use super::storage::RetentionSettings;
use crate::spec::{LearnSpec, ModelSpec, Text};
use crate::{Export, ExportFormat, LEARN_METRICS, Model, Schedule, Work};

const DEFAULT_RETRIES: u32 = 3;
const EXPORT_FORMATS: [(&str, ExportFormat); 5] = [
    ("parquet", ExportFormat::Parquet),
    ("json", ExportFormat::Json),
    ("jsonl", ExportFormat::JsonLines),
    ("ndjson", ExportFormat::JsonLines),
    ("csv", ExportFormat::Csv),
];
const EXPORT_SCHEMES: [&str; 8] = ["file", "s3", "s3a", "gs", "az", "abfs", "abfss", "hdfs"];

impl Compiler {
    pub(super) fn model_sql(&mut self, name: &Text, spec: &ModelSpec) -> Option<Text> {
        match (&spec.sql, &spec.file) {
            (Some(sql), None) if sql.ends_with(".sql") && !sql.contains(char::is_whitespace) => {
                let hint = format!("write `{name}: {{file: {sql}}}`");
                self.require(None, sql, "this is a file's name, and not SQL", hint)
            }
            (Some(sql), None) => Some(sql.clone()),
            (None, Some(file)) => {
                let text = self.read_file(file)?;
                Some(file.with_value(text.trim_start_matches('\u{feff}').to_owned()))
            }
            _ => self.require(None, name, format!("`{name}` needs either `sql` or `file`"), "give it one of them"),
        }
    }

    /// Returns the names of the tables that a query reads, and checks that the lake has each of them.
    pub(super) fn tables_in(&mut self, sql: &Text) -> Option<Vec<String>> {
        let problems_before = self.problems.len();
        let mut names = Vec::new();
        for name in self.plan(sql, &[], |sql, _| tidemark_expr::tables_in(sql))? {
            let table = name.table;
            match self.is_in_lake.get(&table) {
                _ if name.schema.as_ref().is_some_and(|schema| *schema != self.pipeline) => {
                    let message = format!("`{}.{table}` is not of this pipeline", name.schema.unwrap_or_default());
                    self.report(sql, message, "only the pipeline's own tables can be read");
                }
                None => {
                    let hint = nearest(&table, self.is_in_lake.keys().map(String::as_str));
                    self.report(sql, format!("there is no table `{table}`"), hint);
                }
                Some(false) => {
                    self.report(sql, format!("`{table}` has `lake: false`"), "remove that, so that SQL can read it")
                }
                Some(true) if names.contains(&table) => {}
                Some(true) => names.push(table),
            }
        }
        (self.problems.len() == problems_before).then_some(names)
    }

    /// Compiles a model or, with `learner`, a classifier or recommender. A learner's `sql` gives the rows to learn
    /// from, and its table holds what was learned.
    pub(super) fn model(
        &mut self,
        name: &Text,
        spec: &ModelSpec,
        sql: &Text,
        learner: Option<&LearnSpec>,
        planner: &Planner,
    ) -> Option<(Arc<Table>, Model)> {
        let schedule = spec.schedule.as_ref().and_then(|text| self.schedule(text, spec.timezone.as_ref()));
        if let Some(zone) = &spec.timezone
            && spec.schedule.is_none()
        {
            self.report(zone, "a model's `timezone` is that of its `schedule`, and it has none", "remove it");
        }
        let retries = spec.retries.as_ref().and_then(|text| {
            self.require(text.parse().ok(), text, format!("`{text}` is not a number of retries"), "write it like 3")
        });
        let export_paths = spec.export.as_deref().unwrap_or_default();
        let exports = export_paths.iter().filter_map(|path| self.export(name, path)).collect();
        let settings =
            RetentionSettings { retain: None, history: spec.history.as_ref(), sync_deletes: false, lake: true };
        let retention = self.retention(name, settings);
        let planned = self.plan(sql, &[], |sql, _| planner.plan(sql))?;
        let selected = self.model_columns(sql, &planned, spec.postgres)?;
        let work = match learner {
            Some(learner) => self.learner(name, learner, &selected, planner)?,
            None => Work::Store,
        };
        let columns = match work {
            Work::Classify(_) => columns::classifier(),
            Work::Recommend(_) => columns::recommender(),
            _ => selected,
        };
        let sinks = Sinks { lake: true, postgres: spec.postgres };
        let table = Table { sinks, retention, ..self.computed_table(name, columns) };
        let model = Model {
            sql: sql.to_string(),
            work,
            is_volatile: planned.is_volatile,
            schedule,
            retries: retries.unwrap_or(DEFAULT_RETRIES),
            exports,
        };
        Some((Arc::new(table), model))
    }

    /// The built-in model that collects the scores of all the pipeline's learners.
    pub(super) fn learn_metrics(&self) -> (Arc<Table>, Model) {
        let model = Model {
            sql: String::new(),
            work: Work::GatherScores,
            is_volatile: false,
            schedule: None,
            retries: DEFAULT_RETRIES,
            exports: Vec::new(),
        };
        (Arc::new(self.computed_table(LEARN_METRICS, columns::learn_metrics())), model)
    }

    fn computed_table(&self, name: &str, columns: Vec<Column>) -> Table {
        Table {
            namespace: self.pipeline.clone(),
            name: name.to_owned(),
            kind: TableKind::Model,
            columns,
            partitioning: None,
            key: Vec::new(),
            has_primary_key: false,
            replacing: Vec::new(),
            topic: Topic::none(),
            encoding: Encoding::Json,
            rejects_topic: String::new(),
            sinks: Sinks { lake: true, postgres: false },
            retention: Retention::default(),
            definition: Vec::new(),
            inputs: Vec::new(),
        }
    }

    fn model_columns(&mut self, sql: &Text, planned: &PlannedQuery, postgres: bool) -> Option<Vec<Column>> {
        let problems_before = self.problems.len();
        let mut names = Names::default();
        let mut columns = Vec::new();
        for (name, data_type) in &planned.columns {
            let name = sql.with_value(name.clone());
            self.reserve_result_name(&name, &mut names);
            if postgres {
                self.check_postgres_columns([&name]);
            }
            match Type::holding(data_type) {
                Some(ty) => columns.push(Column::optional(&name, ty)),
                None => {
                    let error = PlanError::ResultType(tidemark_expr::type_name(data_type));
                    self.report(sql, format!("in `{name}`, {error}"), super::plan_hint(&error, &[]));
                }
            }
        }
        self.require(planned.columns.first(), sql, "the query gives no columns", "select some");
        (self.problems.len() == problems_before).then_some(columns)
    }

    fn schedule(&mut self, text: &Text, zone: Option<&Text>) -> Option<Schedule> {
        let schedule = text.parse().ok().map(|cron| Schedule { cron, zone: self.zone(zone) });
        let hint = "write minute, hour, day, month and weekday, like \"0 6 * * *\", or \"@hourly\"";
        let schedule = self.require(schedule, text, format!("`{text}` is not a cron expression"), hint)?;
        let next = schedule.next_after(Timestamp::now());
        self.require(next, text, format!("`{text}` never comes"), "check the day and the month")?;
        Some(schedule)
    }

    fn export(&mut self, model: &Text, path: &Text) -> Option<Export> {
        if path.contains("://") {
            let is_plain = |url: &url::Url| url.password().is_none() && url.query().is_none();
            let url = url::Url::parse(path).ok().filter(|url| EXPORT_SCHEMES.contains(&url.scheme()) && is_plain(url));
            let hint = "start it with s3://, gs://, az://, hdfs:// or file://; credentials come from the environment";
            let has_path = url.is_some_and(|url| url.path().len() > 1);
            self.ensure(has_path, path, "this is not the URL of a file in a lake", hint)?;
        }
        let (folder, file) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
        let extension = file.rsplit_once('.').map(|(_, extension)| extension.to_lowercase());
        let format = EXPORT_FORMATS.into_iter().find(|(known, _)| Some(*known) == extension.as_deref());
        let hint = format!("name a file like exports/{model}.parquet; .json, .jsonl and .csv work too");
        let (_, format) = self.require(format, path, "the export's format cannot be told from its name", hint)?;
        if let Err(collision) = self.export_paths.reserve(path, format!("the export of `{model}`")) {
            self.report(path, collision, "give each its own file");
        }
        Some(Export { folder: folder.to_owned(), file: file.to_owned(), format })
    }
}
