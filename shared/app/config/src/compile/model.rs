use std::sync::Arc;

use tidemark_expr::{PlanError, Planned, Planner};
use tidemark_schema::{Encoding, Retention, Sinks, Table, TableKind, Topic, columns};
use tidemark_types::{Column, Timestamp, Type, nearest};

use super::Compiler;
use super::names::Names;
use crate::spec::{LearnSpec, ModelSpec, Text};
use crate::{Export, ExportFormat, LEARN_METRICS, Model, Schedule, Work};

const DEFAULT_RETRIES: u32 = 3;
const FORMATS: [(&str, ExportFormat); 5] = [
    ("parquet", ExportFormat::Parquet),
    ("json", ExportFormat::Json),
    ("jsonl", ExportFormat::JsonLines),
    ("ndjson", ExportFormat::JsonLines),
    ("csv", ExportFormat::Csv),
];
const SCHEMES: [&str; 8] = ["file", "s3", "s3a", "gs", "az", "abfs", "abfss", "hdfs"];

impl Compiler {
    pub(super) fn model_sql(&mut self, name: &Text, spec: &ModelSpec) -> Option<Text> {
        match (&spec.sql, &spec.file) {
            (Some(sql), None) if sql.ends_with(".sql") && !sql.contains(char::is_whitespace) => {
                self.expect(None, sql, "this is a file's name, and not SQL", format!("write `{name}: {{file: {sql}}}`"))
            }
            (Some(sql), None) => Some(sql.clone()),
            (None, Some(file)) => {
                let text = self.file_beside(file)?;
                Some(Text { value: text.trim_start_matches('\u{feff}').to_owned(), line: file.line })
            }
            _ => self.expect(None, name, format!("`{name}` needs either `sql` or `file`"), "give it one of them"),
        }
    }

    /// The names of the tables that a query reads, each of which the lake has.
    pub(super) fn tables_in(&mut self, sql: &Text) -> Option<Vec<String>> {
        let (mut names, problems) = (Vec::new(), self.problems.len());
        for name in self.plan(sql, &[], |sql, _| tidemark_expr::tables_in(sql))? {
            let table = name.table;
            match self.readable.get(&table) {
                _ if name.schema.as_ref().is_some_and(|schema| *schema != self.pipeline) => {
                    let message = format!("`{}.{table}` is not of this pipeline", name.schema.unwrap_or_default());
                    self.report(sql, message, "only the pipeline's own tables can be read");
                }
                None => {
                    let hint = nearest(&table, self.readable.keys().map(String::as_str));
                    self.report(sql, format!("there is no table `{table}`"), hint);
                }
                Some(false) => {
                    self.report(sql, format!("`{table}` has `lake: false`"), "remove that, so that SQL can read it")
                }
                Some(true) if names.contains(&table) => {}
                Some(true) => names.push(table),
            }
        }
        (self.problems.len() == problems).then_some(names)
    }

    pub(super) fn model(
        &mut self,
        (name, spec): (&Text, &ModelSpec),
        (sql, learner): (&Text, Option<&LearnSpec>),
        planner: &Planner,
    ) -> Option<(Arc<Table>, Model)> {
        let schedule = spec.schedule.as_ref().and_then(|text| self.schedule(text, spec.timezone.as_ref()));
        if let Some(zone) = spec.timezone.as_ref().filter(|_| spec.schedule.is_none()) {
            self.report(zone, "a model's `timezone` is that of its `schedule`, and it has none", "remove it");
        }
        let retries = spec.retries.as_ref().and_then(|text| {
            self.expect(text.parse().ok(), text, format!("`{text}` is not a number of retries"), "write it like 3")
        });
        let exports = spec.export.iter().flat_map(|all| all.iter()).filter_map(|to| self.export(name, to)).collect();
        let retention = self.retention(name, [&None, &spec.history], false, true);
        let planned = self.plan(sql, &[], |sql, _| planner.plan(sql))?;
        let selected = self.model_columns(sql, &planned, spec.postgres)?;
        let work = learner.map_or(Some(Work::Store), |learner| self.learning(name, learner, &selected, planner))?;
        let columns = match work {
            Work::Classify(_) => columns::classifier(),
            Work::Recommend(_) => columns::recommender(),
            _ => selected,
        };
        let sinks = Sinks { lake: true, postgres: spec.postgres };
        let table = Table { sinks, retention, ..self.computed_table(name, columns) };
        let (is_volatile, retries) = (planned.is_volatile, retries.unwrap_or(DEFAULT_RETRIES));
        Some((Arc::new(table), Model { sql: sql.to_string(), work, is_volatile, schedule, retries, exports }))
    }

    pub(super) fn learn_metrics(&self) -> (Arc<Table>, Model) {
        let (sql, is_volatile, schedule, exports) = Default::default();
        let model = Model { sql, work: Work::GatherScores, is_volatile, schedule, retries: DEFAULT_RETRIES, exports };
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

    fn model_columns(&mut self, sql: &Text, planned: &Planned, postgres: bool) -> Option<Vec<Column>> {
        let (mut names, problems, mut columns) = (Names::default(), self.problems.len(), Vec::new());
        for (name, data_type) in &planned.columns {
            let name = Text { value: name.clone(), line: sql.line };
            self.take_result_name(&name, &mut names);
            self.check_postgres_columns([&name].into_iter().filter(|_| postgres));
            match Type::holding(data_type) {
                Some(ty) => columns.push(Column::optional(&name, ty)),
                None => {
                    let error = PlanError::ResultType(tidemark_expr::type_name(data_type));
                    self.report(sql, format!("in `{name}`, {error}"), super::plan_hint(&error, &[]));
                }
            }
        }
        self.expect(planned.columns.first(), sql, "the query gives no columns", "select some");
        (self.problems.len() == problems).then_some(columns)
    }

    fn schedule(&mut self, text: &Text, zone: Option<&Text>) -> Option<Schedule> {
        let schedule = text.parse().ok().map(|cron| Schedule { cron, zone: self.zone(zone) });
        let hint = "write minute, hour, day, month and weekday, like \"0 6 * * *\", or \"@hourly\"";
        let schedule = self.expect(schedule, text, format!("`{text}` is not a cron expression"), hint)?;
        let next = schedule.next_after(Timestamp::now());
        self.expect(next, text, format!("`{text}` never comes"), "check the day and the month").map(|_| schedule)
    }

    fn export(&mut self, model: &Text, to: &Text) -> Option<Export> {
        if to.contains("://") {
            let is_plain = |url: &url::Url| url.password().is_none() && url.query().is_none();
            let url = url::Url::parse(to).ok().filter(|url| SCHEMES.contains(&url.scheme()) && is_plain(url));
            let hint = "start it with s3://, gs://, az://, hdfs:// or file://; credentials come from the environment";
            self.expect(url.filter(|url| url.path().len() > 1), to, "this is not the URL of a file in a lake", hint)?;
        }
        let (folder, file) = to.split_at(to.rfind('/').map_or(0, |slash| slash + 1));
        let ending = file.rsplit_once('.').map(|(_, ending)| ending.to_lowercase());
        let format = FORMATS.into_iter().find(|(known, _)| Some(*known) == ending.as_deref());
        let hint = format!("name a file like exports/{model}.parquet; .json, .jsonl and .csv work too");
        let (_, format) = self.expect(format, to, "the export's format cannot be told from its name", hint)?;
        if let Err(collision) = self.exports.take(to, format!("the export of `{model}`")) {
            self.report(to, collision, "give each its own file");
        }
        Some(Export { folder: folder.to_owned(), file: file.to_owned(), format })
    }
}
