//! What the pages read from Postgres: loads, runs, partitions and checks.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Json;
use serde::Deserialize;
use serde_json::Value;
use tidemark_catalog::recent::CatalogQuery;
use tidemark_http::Problem;
use tidemark_postgres::{Client, Database, PostgresError};
use tokio::sync::Mutex;

use crate::view::{QueryParams, View};

const QUERY_TIMEOUT: Duration = Duration::from_secs(5);

/// The connection to Postgres. All viewers share it, so that they cannot use up the database's connections.
#[derive(Default)]
pub(crate) struct Catalog {
    /// Set when the service starts, if it has a Postgres.
    database: OnceLock<Database>,
    client: Mutex<Option<Arc<Client>>>,
}

#[derive(Deserialize)]
pub(crate) struct FilterParams {
    table: Option<String>,
    /// Only loads with errors, or runs that have failed.
    #[serde(default)]
    troubled: bool,
}

type Reply = Result<Json<Value>, Problem>;

impl Catalog {
    pub fn use_database(&self, database: Database) {
        self.database.get_or_init(|| database);
    }

    pub async fn ask(&self, question: CatalogQuery, pipeline: &str, tables: &[&str]) -> Result<Value, Problem> {
        let database = self.database.get();
        let database =
            database.ok_or_else(|| Problem::unavailable("the console has no Postgres yet; see --postgres"))?;
        let asking = tokio::time::timeout(QUERY_TIMEOUT, async {
            let client = self.client(database).await?;
            question.ask(&client, pipeline, tables).await
        });
        let answer = asking.await.map_err(|_| Problem::unavailable("Postgres does not answer"))?;
        answer.map_err(Problem::unavailable)
    }

    async fn client(&self, database: &Database) -> Result<Arc<Client>, PostgresError> {
        let mut cached = self.client.lock().await;
        if let Some(client) = cached.as_ref().filter(|client| !client.is_closed()) {
            return Ok(Arc::clone(client));
        }
        let client = database.connect().await?;
        client.batch_execute(&format!("SET statement_timeout = {}", QUERY_TIMEOUT.as_millis())).await?;
        Ok(Arc::clone(cached.insert(Arc::new(client))))
    }
}

impl View {
    /// Asks the catalog about all tables that the caller may read, or with `only`, about that one among them.
    async fn ask(&self, question: CatalogQuery, only: Option<&str>) -> Reply {
        let tables = self.products().map(|product| product.table.name.as_str());
        let tables = Vec::from_iter(tables.filter(|name| only.is_none_or(|only| only == *name)));
        self.console.catalog.ask(question, &self.pipeline().name, &tables).await.map(Json)
    }
}

pub(crate) async fn loads(
    view: View,
    QueryParams(FilterParams { table, troubled }): QueryParams<FilterParams>,
) -> Reply {
    let question = if troubled { CatalogQuery::LoadsWithErrors } else { CatalogQuery::Loads };
    view.ask(question, table.as_deref()).await
}

pub(crate) async fn runs(
    view: View,
    QueryParams(FilterParams { table, troubled }): QueryParams<FilterParams>,
) -> Reply {
    let question = if troubled { CatalogQuery::FailedRuns } else { CatalogQuery::Runs };
    let Json(mut runs) = view.ask(question, table.as_deref()).await?;
    for run in runs.as_array_mut().into_iter().flatten() {
        run["error"] = run["error"].as_str().map(|error| view.error_of(text(run, "table_name"), error)).into();
        if let Some(inputs) = run["inputs"].as_object_mut() {
            inputs.retain(|name, _| view.sees(name));
        }
    }
    Ok(Json(runs))
}

pub(crate) async fn partitions(view: View) -> Reply {
    let table = &view.named("table", |_| true)?.table.name;
    view.ask(CatalogQuery::Partitions, Some(table)).await
}

pub(crate) async fn checks(view: View) -> Reply {
    let table = &view.named("table", |_| true)?.table.name;
    let Json(mut checks) = view.ask(CatalogQuery::Checks, Some(table)).await?;
    if let Some(checks) = checks.as_array_mut() {
        checks.retain(|check| view.sees_check(table, text(check, "name")));
    }
    Ok(Json(checks))
}

/// The text in a column of a row that the catalog has returned. Empty if the value is null or is not text.
pub(crate) fn text<'a>(row: &'a Value, column: &str) -> &'a str {
    row[column].as_str().unwrap_or_default()
}
