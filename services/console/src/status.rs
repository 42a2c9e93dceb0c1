//! `GET /console/api/{pipeline}/status`: how a pipeline is doing, for the overview page. If Kafka, Postgres or the last
//! audit cannot be read, the request still succeeds, and lists that among the pipeline's issues.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use serde::Serialize;
use serde_json::{Value, json};
use tidemark_audit::AuditSummary;
use tidemark_catalog::recent::CatalogQuery;
use tidemark_config::Pipeline;
use tidemark_http::Problem;
use tokio::sync::Mutex;

use crate::catalog::text;
use crate::progress::ConsumerProgress;
use crate::tables::TableState;
use crate::view::View;

const CACHE_TTL: Duration = Duration::from_secs(1);
/// A consumer with input waiting counts as stalled after this long. It is well above the ten seconds that a lake writer
/// waits between commits by default.
const STALLED_SECONDS: u64 = 60;

/// The catalog's last answer about all tables, and when it was given.
#[derive(Default)]
pub(crate) struct CachedRecords(Mutex<Option<(Instant, RecordsResult)>>);

type RecordsResult = Result<Arc<CatalogRecords>, Problem>;

#[derive(Default)]
struct CatalogRecords {
    traffic: Value,
    failures: Value,
    failing_checks: Value,
}

#[derive(Serialize)]
struct Issue {
    /// `None` for the pipeline as a whole.
    table: Option<String>,
    /// Whether the issue holds rows back.
    grave: bool,
    text: String,
}

pub(crate) async fn status(view: View) -> Result<Json<Value>, Problem> {
    let pipeline = &view.pipeline().name;
    let lake = &view.console.settings.lake;
    let (tables, records, audit) =
        tokio::join!(view.table_states(), view.records(), AuditSummary::read(lake, pipeline));
    let tables = tables?;
    let mut consumers = view.pipeline_cache().consumers.progress();
    consumers.retain(|consumer| view.sees(&consumer.table));

    let unknown = [
        ("Lag and watermarks", view.console.cluster().err().map(|problem| problem.to_string())),
        ("Rates, runs and checks", records.as_ref().err().map(ToString::to_string)),
        ("The last audit's results", audit.as_ref().err().map(ToString::to_string)),
    ];
    let unknown = unknown.into_iter().filter_map(|(what, why)| {
        Some(Issue { table: None, grave: true, text: format!("{what} are not known: {}", why?) })
    });
    let records = records.unwrap_or_default();
    let mut audit = audit.unwrap_or_default();
    let issues = unknown.chain(view.worker_issues()).chain(blocking_issues(&tables, &consumers));
    let issues = Vec::from_iter(issues.chain(view.recorded_issues(&records)));
    if let Some(AuditSummary { checks, .. }) = &mut audit {
        let is_loads_table = |table: &str| table == view.pipeline().loads.to_string();
        let is_visible = |table: &str| view.products().any(|product| product.table.to_string() == table);
        checks.retain(|check| is_loads_table(&check.table) || is_visible(&check.table));
    }
    let traffic = view.visible(&records.traffic, "stream").map(|(_, row)| row);
    let traffic = records.traffic.is_array().then(|| Vec::from_iter(traffic));
    Ok(Json(json!({"tables": tables, "consumers": consumers, "traffic": traffic, "troubles": issues, "audit": audit})))
}

/// The pipeline that a worker belongs to. A worker's name starts with that of the topic that it reads, or else
/// of its pipeline.
fn pipeline_of_worker<'a>(pipelines: &'a [Pipeline], worker: &str) -> Option<&'a Pipeline> {
    let is_of = |name: &str| worker.strip_prefix(name).is_some_and(|rest| rest.starts_with('.'));
    let by_topic = pipelines.iter().find(|pipeline| pipeline.tables().any(|table| is_of(&table.topic.name)));
    by_topic.or_else(|| pipelines.iter().find(|pipeline| is_of(&pipeline.name)))
}

/// The issues of tables whose log cannot be read, and of consumers that have stalled.
fn blocking_issues(tables: &HashMap<String, TableState>, consumers: &[ConsumerProgress]) -> Vec<Issue> {
    let unreadable = tables.iter().filter_map(|(name, state)| Some((name, state.error.clone()?)));
    let stalled = consumers.iter().filter(|consumer| consumer.stalled_seconds >= STALLED_SECONDS).map(|consumer| {
        let (what, service) = match consumer.step {
            "postgres" => ("Postgres table", "sink"),
            "lake" => ("lake table", "processor"),
            _ => ("window", "processor"),
        };
        let minutes = consumer.stalled_seconds / 60;
        let text = format!("its {what} has input waiting, and has not moved for {minutes} min; look at the {service}");
        (&consumer.table, text)
    });
    unreadable.chain(stalled).map(|(table, text)| Issue { table: Some(table.clone()), grave: true, text }).collect()
}

impl View {
    async fn records(&self) -> RecordsResult {
        let mut recent = self.pipeline_cache().recent.0.lock().await;
        if let Some((_, records)) = recent.as_ref().filter(|(at, _)| at.elapsed() < CACHE_TTL) {
            return records.clone();
        }
        let all = Vec::from_iter(self.pipeline().products.iter().map(|product| product.table.name.as_str()));
        let ask = |question| self.console.catalog.ask(question, &self.pipeline().name, &all);
        let answers =
            tokio::try_join!(ask(CatalogQuery::Traffic), ask(CatalogQuery::Failures), ask(CatalogQuery::FailingChecks));
        let records = answers
            .map(|(traffic, failures, failing_checks)| CatalogRecords { traffic, failures, failing_checks }.into());
        recent.insert((Instant::now(), records)).1.clone()
    }

    /// The rows about tables that the caller may read, each with its table's name, which is in `table_column`.
    fn visible<'a>(&'a self, rows: &'a Value, table_column: &'a str) -> impl Iterator<Item = (&'a str, &'a Value)> {
        let rows = rows.as_array().into_iter().flatten();
        rows.filter_map(move |row| Some((row[table_column].as_str().filter(|table| self.sees(table))?, row)))
    }

    /// The failed runs and failing checks that the catalog has recorded, for the tables that the caller may read.
    fn recorded_issues(&self, records: &CatalogRecords) -> Vec<Issue> {
        let failed = self.visible(&records.failures, "table_name").map(|(table, run)| {
            (table, true, format!("{} failed: {}", text(run, "name"), self.error_of(table, text(run, "error"))))
        });
        let checks = self.visible(&records.failing_checks, "table_name");
        let checks =
            checks.filter(|(table, check)| self.sees_check(table, text(check, "name"))).map(|(table, check)| {
                (table, check["on_fail"] == "block", format!("{}: {}", text(check, "name"), text(check, "detail")))
            });
        failed.chain(checks).map(|(table, grave, text)| Issue { table: Some(table.to_owned()), grave, text }).collect()
    }

    /// The issues of this process's workers, which under `up` are all workers. A worker's message may name any table of
    /// its pipeline, so it is shown only to a caller who may read them all. Workers of no pipeline are shown to
    /// everyone.
    fn worker_issues(&self) -> Vec<Issue> {
        let pipeline = &self.pipeline().name;
        let readiness = self.console.settings.health.readiness();
        let sees_all = self.products().count() == self.pipeline().products.len();
        let is_shown = |part: &str| {
            pipeline_of_worker(&self.console.pipelines, part).is_none_or(|owner| owner.name == *pipeline && sees_all)
        };
        let waiting = readiness.waiting.into_iter().map(|entry| (entry, true));
        // The warnings of the models' worker are left out, because `recorded_issues` reports those table by table.
        let warnings = readiness.warnings.into_iter().filter(|(part, _)| !part.ends_with(".models"));
        let parts = waiting.chain(warnings.map(|entry| (entry, false)));
        let issue = |((part, why), grave)| Issue { table: None, grave, text: format!("{part}: {why}") };
        // The `kafka` worker is left out, because `status` itself reports an outage.
        parts.filter(|((part, _), _)| is_shown(part) && part != "kafka").map(issue).collect()
    }
}
