//! What the pages read from the Delta logs: sizes, versions, and whether the rows have changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use serde::Serialize;
use tidemark_delta::{Lake, LakeError, Log, Size, Version, sql_runtime};
use tidemark_http::Problem;
use tidemark_schema::Table;
use tokio::sync::Mutex;

use crate::view::View;

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const VERSIONS_SHOWN: usize = 30;

/// The Delta logs of one pipeline by table, and when they were last refreshed. However many callers ask, each log is
/// refreshed once a second at most.
#[derive(Default)]
pub(crate) struct LogCache(Mutex<(HashMap<String, FollowedLog>, Option<Instant>)>);

#[derive(Default)]
struct FollowedLog {
    log: Option<Log>,
    state: TableState,
}

#[derive(Clone, Default, Serialize)]
pub(crate) struct TableState {
    version: Option<u64>,
    /// Changes when the rows do. `None` until there have been any.
    content: Option<String>,
    changed_at: Option<String>,
    rows: i64,
    files: i64,
    bytes: i64,
    /// Why the log cannot be read.
    pub error: Option<String>,
}

impl FollowedLog {
    async fn refresh(&mut self, lake: &Lake, table: &Table) -> Result<(), LakeError> {
        let Some(log) = lake.open_or_refresh(table, &mut self.log).await? else { return Ok(()) };
        if self.state.version != Some(log.version()) {
            let Size { files, rows, bytes } = log.size();
            let data_version = log.data_version().await?;
            let content = (data_version > 0).then(|| format!("{}@{data_version}", log.id()));
            let changed_at = log.files().map(|file| file.written).max().map(|time| time.to_string());
            self.state =
                TableState { version: Some(log.version()), content, changed_at, rows, files, bytes, error: None };
        }
        Ok(())
    }
}

impl LogCache {
    async fn refresh(self: Arc<Self>, lake: Lake, tables: Vec<Arc<Table>>) -> HashMap<String, TableState> {
        let (all, refreshed_at) = &mut *self.0.lock().await;
        if refreshed_at.is_none_or(|at| at.elapsed() >= REFRESH_INTERVAL) {
            for table in &tables {
                let followed = all.entry(table.name.clone()).or_default();
                followed.state.error = None;
                if let Err(error) = followed.refresh(&lake, table).await {
                    *followed = FollowedLog {
                        log: None,
                        state: TableState { error: Some(error.to_string()), ..TableState::default() },
                    };
                }
            }
            *refreshed_at = Some(Instant::now());
        }
        all.iter().map(|(name, followed)| (name.clone(), followed.state.clone())).collect()
    }
}

impl View {
    /// The state of each lake table that the caller may read.
    pub async fn table_states(&self) -> Result<HashMap<String, TableState>, Problem> {
        let tables = self.pipeline().lake_products().map(|product| Arc::clone(&product.table)).collect();
        // On a task of its own, so that a caller who hangs up leaves no log half refreshed.
        let logs = Arc::clone(&self.pipeline_cache().logs);
        let refreshing = tokio::spawn(logs.refresh(self.console.settings.lake.clone(), tables));
        let mut states = refreshing.await.map_err(Problem::internal)?;
        states.retain(|name, _| self.sees(name));
        Ok(states)
    }
}

pub(crate) async fn all(view: View) -> Result<Json<HashMap<String, TableState>>, Problem> {
    view.table_states().await.map(Json)
}

pub(crate) async fn versions(view: View) -> Result<Json<Vec<Version>>, Problem> {
    let table = Arc::clone(&view.named("lake table", |product| product.table.sinks.lake)?.table);
    let lake = view.console.settings.lake.clone();
    let read = sql_runtime().spawn(async move {
        let Some(log) = lake.log(&table).await? else { return Ok(Vec::new()) };
        log.versions(VERSIONS_SHOWN).await
    });
    read.await.map_err(Problem::internal)?.map(Json).map_err(Problem::unavailable)
}
