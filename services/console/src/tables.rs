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

const LOOK_EVERY: Duration = Duration::from_secs(1);
const VERSIONS_SHOWN: usize = 30;

/// Those of one pipeline. However many ask, each is looked at once a second at most.
#[derive(Default)]
pub(crate) struct Logs(Mutex<(HashMap<String, Followed>, Option<Instant>)>);

#[derive(Default)]
struct Followed {
    log: Option<Log>,
    state: State,
}

#[derive(Clone, Default, Serialize)]
pub(crate) struct State {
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

impl Followed {
    async fn look(&mut self, lake: &Lake, table: &Table) -> Result<(), LakeError> {
        let Some(log) = lake.follow(table, &mut self.log).await? else { return Ok(()) };
        if self.state.version != Some(log.version()) {
            let (Size { files, rows, bytes }, changed) = (log.size(), log.data_version().await?);
            let content = (changed > 0).then(|| format!("{}@{changed}", log.id()));
            let changed_at = log.files().map(|file| file.written).max().map(|time| time.to_string());
            self.state = State { version: Some(log.version()), content, changed_at, rows, files, bytes, error: None };
        }
        Ok(())
    }
}

impl Logs {
    async fn look(self: Arc<Self>, lake: Lake, tables: Vec<Arc<Table>>) -> HashMap<String, State> {
        let (all, looked) = &mut *self.0.lock().await;
        if looked.is_none_or(|at| at.elapsed() >= LOOK_EVERY) {
            for table in &tables {
                let followed = all.entry(table.name.clone()).or_default();
                followed.state.error = None;
                if let Err(error) = followed.look(&lake, table).await {
                    *followed =
                        Followed { log: None, state: State { error: Some(error.to_string()), ..State::default() } };
                }
            }
            *looked = Some(Instant::now());
        }
        all.iter().map(|(name, followed)| (name.clone(), followed.state.clone())).collect()
    }
}

impl View {
    /// Of the lake's tables that the caller may read.
    pub async fn table_states(&self) -> Result<HashMap<String, State>, Problem> {
        let tables = self.pipeline().lake_products().map(|it| Arc::clone(&it.table)).collect();
        // On a task of its own, so that a caller who hangs up leaves no log half refreshed.
        let looked = tokio::spawn(Arc::clone(&self.watched().logs).look(self.console.settings.lake.clone(), tables));
        let mut states = looked.await.map_err(Problem::internal)?;
        states.retain(|name, _| self.sees(name));
        Ok(states)
    }
}

pub(crate) async fn all(view: View) -> Result<Json<HashMap<String, State>>, Problem> {
    view.table_states().await.map(Json)
}

pub(crate) async fn versions(view: View) -> Result<Json<Vec<Version>>, Problem> {
    let (table, lake) =
        (Arc::clone(&view.named("lake table", |it| it.table.sinks.lake)?.table), view.console.settings.lake.clone());
    let read = sql_runtime().spawn(async move {
        let Some(log) = lake.log(&table).await? else { return Ok(Vec::new()) };
        log.versions(VERSIONS_SHOWN).await
    });
    read.await.map_err(Problem::internal)?.map(Json).map_err(Problem::unavailable)
}
