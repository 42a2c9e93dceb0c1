//! How a pipeline is doing, for the overview. A part that cannot be found out is itself a trouble.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use serde::Serialize;
use serde_json::{Value, json};
use tidemark_audit::Summary;
use tidemark_catalog::recent::Question;
use tidemark_config::Pipeline;
use tidemark_http::Problem;
use tokio::sync::Mutex;

use crate::catalog::text;
use crate::progress::Reading;
use crate::tables::State;
use crate::view::View;

const ASK_EVERY: Duration = Duration::from_secs(1);
/// A lake writer commits every ten seconds by default.
const STALLED_SECONDS: u64 = 60;

/// What the catalog last said, about all tables.
#[derive(Default)]
pub(crate) struct Recent(Mutex<Option<(Instant, Answer)>>);

type Answer = Result<Arc<Records>, Problem>;

#[derive(Default)]
struct Records {
    traffic: Value,
    failures: Value,
    failing_checks: Value,
}

#[derive(Serialize)]
struct Trouble {
    /// `None` for the pipeline as a whole.
    table: Option<String>,
    /// Whether it holds rows back.
    grave: bool,
    text: String,
}

pub(crate) async fn status(view: View) -> Result<Json<Value>, Problem> {
    let (pipeline, lake) = (&view.pipeline().name, &view.console.settings.lake);
    let (tables, records, audit) = tokio::join!(view.table_states(), view.records(), Summary::read(lake, pipeline));
    let (tables, mut consumers) = (tables?, view.watched().consumers.readings());
    consumers.retain(|reading| view.sees(&reading.table));

    let unknown = [
        ("Lag and watermarks", view.console.cluster().err().map(|it| it.to_string())),
        ("Rates, runs and checks", records.as_ref().err().map(ToString::to_string)),
        ("The last audit's results", audit.as_ref().err().map(ToString::to_string)),
    ];
    let unknown = unknown.into_iter().filter_map(|(what, why)| {
        Some(Trouble { table: None, grave: true, text: format!("{what} are not known: {}", why?) })
    });
    let (records, mut audit) = (records.unwrap_or_default(), audit.unwrap_or_default());
    let troubles = unknown.chain(view.own_troubles()).chain(held_up(&tables, &consumers));
    let troubles = Vec::from_iter(troubles.chain(view.recorded_troubles(&records)));
    if let Some(Summary { checks, .. }) = &mut audit {
        let is_of_all = |table: &str| table == view.pipeline().loads.to_string();
        checks.retain(|it| is_of_all(&it.table) || view.products().any(|own| own.table.to_string() == it.table));
    }
    let traffic = view.visible(&records.traffic, "stream").map(|(_, row)| row);
    let traffic = records.traffic.is_array().then(|| Vec::from_iter(traffic));
    Ok(Json(
        json!({"tables": tables, "consumers": consumers, "traffic": traffic, "troubles": troubles, "audit": audit}),
    ))
}

/// A worker's name starts with that of the topic that it reads, or else of its pipeline.
fn owner<'a>(pipelines: &'a [Pipeline], worker: &str) -> Option<&'a Pipeline> {
    let is_of = |name: &str| worker.strip_prefix(name).is_some_and(|rest| rest.starts_with('.'));
    let by_topic = pipelines.iter().find(|it| it.tables().any(|table| is_of(&table.topic.name)));
    by_topic.or_else(|| pipelines.iter().find(|it| is_of(&it.name)))
}

fn held_up(tables: &HashMap<String, State>, consumers: &[Reading]) -> Vec<Trouble> {
    let unreadable = tables.iter().filter_map(|(name, state)| Some((name, state.error.clone()?)));
    let stalled = consumers.iter().filter(|it| it.stalled_seconds >= STALLED_SECONDS).map(|it| {
        let (what, service) = match it.step {
            "postgres" => ("Postgres table", "sink"),
            "lake" => ("lake table", "processor"),
            _ => ("window", "processor"),
        };
        let minutes = it.stalled_seconds / 60;
        (&it.table, format!("its {what} has input waiting, and has not moved for {minutes} min; look at the {service}"))
    });
    unreadable.chain(stalled).map(|(table, text)| Trouble { table: Some(table.clone()), grave: true, text }).collect()
}

impl View {
    async fn records(&self) -> Answer {
        let mut recent = self.watched().recent.0.lock().await;
        if let Some((_, records)) = recent.as_ref().filter(|(at, _)| at.elapsed() < ASK_EVERY) {
            return records.clone();
        }
        let all = Vec::from_iter(self.pipeline().products.iter().map(|it| it.table.name.as_str()));
        let ask = |question| self.console.catalog.ask(question, &self.pipeline().name, &all);
        let answers = tokio::try_join!(ask(Question::Traffic), ask(Question::Failures), ask(Question::FailingChecks));
        let records =
            answers.map(|(traffic, failures, failing_checks)| Records { traffic, failures, failing_checks }.into());
        recent.insert((Instant::now(), records)).1.clone()
    }

    /// The rows about tables that the caller may read, each with its table.
    fn visible<'a>(&'a self, rows: &'a Value, column: &'a str) -> impl Iterator<Item = (&'a str, &'a Value)> {
        let rows = rows.as_array().into_iter().flatten();
        rows.filter_map(move |row| Some((row[column].as_str().filter(|table| self.sees(table))?, row)))
    }

    fn recorded_troubles(&self, records: &Records) -> Vec<Trouble> {
        let failed = self.visible(&records.failures, "table_name").map(|(table, run)| {
            (table, true, format!("{} failed: {}", text(run, "name"), self.error_of(table, text(run, "error"))))
        });
        let checks = self.visible(&records.failing_checks, "table_name");
        let checks =
            checks.filter(|(table, check)| self.sees_check(table, text(check, "name"))).map(|(table, check)| {
                (table, check["on_fail"] == "block", format!("{}: {}", text(check, "name"), text(check, "detail")))
            });
        failed
            .chain(checks)
            .map(|(table, grave, text)| Trouble { table: Some(table.to_owned()), grave, text })
            .collect()
    }

    /// Those of this process, which under `up` is all of them. They may name any table of their pipeline.
    fn own_troubles(&self) -> Vec<Trouble> {
        let (own, readiness) = (&self.pipeline().name, self.console.settings.health.readiness());
        let sees_all = self.products().count() == self.pipeline().products.len();
        let is_shown = |part: &str| owner(&self.console.pipelines, part).is_none_or(|it| it.name == *own && sees_all);
        // The catalog has the troubles of models, by table.
        let parts = readiness.waiting.into_iter().map(|it| (it, true));
        let parts =
            parts.chain(readiness.warnings.into_iter().filter(|it| !it.0.ends_with(".models")).map(|it| (it, false)));
        let trouble = |((part, why), grave)| Trouble { table: None, grave, text: format!("{part}: {why}") };
        // That Kafka is away has been said already.
        parts.filter(|((part, _), _)| is_shown(part) && part != "kafka").map(trouble).collect()
    }
}
