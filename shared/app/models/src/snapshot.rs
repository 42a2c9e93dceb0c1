//! Takes the tables' logs and gives the versions that one pass works with, and SQL sessions pinned to those versions.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tidemark_delta::{JoinStrategy, Lake, LakeError, Log, Session, StagedFile};
use tidemark_schema::{Table, TableKind};
use tidemark_types::Timestamp;

use crate::{ModelError, Publication, Settings};

/// Follows one table's log from pass to pass.
pub(crate) struct LogWatcher {
    table: Arc<Table>,
    log: Option<Log>,
    pin: Option<PinnedTable>,
}

/// A table at one version, which is called a *pin*. A whole pass reads that version, whatever is committed meanwhile.
#[derive(Clone)]
pub(crate) struct PinnedTable {
    pub table: Arc<Table>,
    /// `None` until the table has had rows; for a model, until it has been published.
    pub version: Option<u64>,
    /// An id that changes when the rows do. For a model it is the id of the run that published them.
    pub content_id: String,
    pub changed_at: Option<Timestamp>,
    pub publication: Option<Publication>,
}

/// The pins of all the tables that one pass reads.
pub(crate) struct Snapshot {
    /// The tables by name, or why a table could not be read.
    pins: HashMap<String, Result<PinnedTable, String>>,
    /// The tables that nothing may be computed from in this pass.
    pub blocked_tables: HashSet<String>,
}

impl LogWatcher {
    pub fn new(table: &Arc<Table>) -> Self {
        Self { table: Arc::clone(table), log: None, pin: None }
    }

    async fn refresh(&mut self, lake: &Lake) -> Result<PinnedTable, LakeError> {
        let seen = self.log.as_ref().map(Log::version);
        let Some(log) = lake.open_or_refresh(&self.table, &mut self.log).await? else {
            return Ok(PinnedTable::empty(&self.table));
        };
        // The log collects the partitions that change. Nothing here needs them, so they are discarded.
        log.take_changed();
        match &self.pin {
            Some(pin) if seen == Some(log.version()) => Ok(pin.clone()),
            _ => Ok(self.pin.insert(PinnedTable::of(&self.table, log).await?).clone()),
        }
    }
}

impl PinnedTable {
    fn empty(table: &Arc<Table>) -> Self {
        Self { table: Arc::clone(table), version: None, content_id: String::new(), changed_at: None, publication: None }
    }

    pub fn published(table: &Arc<Table>, version: u64, publication: Publication) -> Self {
        Self {
            table: Arc::clone(table),
            version: Some(version),
            content_id: publication.run_id.clone(),
            changed_at: Some(publication.ended),
            publication: Some(publication),
        }
    }

    async fn of(table: &Arc<Table>, log: &Log) -> Result<Self, LakeError> {
        if table.kind == TableKind::Model {
            return Ok(match Publication::latest(log).await? {
                Some(publication) => Self::published(table, log.version(), publication),
                None => Self::empty(table),
            });
        }
        Ok(match log.data_version().await? {
            0 => Self::empty(table),
            data_version => Self {
                version: Some(log.version()),
                content_id: format!("{}@{data_version}", log.id()),
                changed_at: log.files().map(|file| file.written).max(),
                ..Self::empty(table)
            },
        })
    }
}

impl Snapshot {
    pub async fn take(lake: &Lake, watchers: &mut [LogWatcher]) -> Self {
        let mut pins = HashMap::new();
        for watcher in watchers {
            let pin = watcher.refresh(lake).await;
            if pin.is_err() {
                // The log may have advanced without its pin, so the next pass starts afresh.
                *watcher = LogWatcher::new(&watcher.table);
            }
            pins.insert(watcher.table.name.clone(), pin.map_err(|error| error.to_string()));
        }
        Self { pins, blocked_tables: HashSet::new() }
    }

    pub fn get(&self, table: &str) -> Result<&PinnedTable, ModelError> {
        let cause = match self.pins.get(table) {
            Some(Ok(pin)) => return Ok(pin),
            Some(Err(cause)) => cause.as_str(),
            None => "it is not watched",
        };
        Err(ModelError::Input { table: table.to_owned(), cause: cause.to_owned() })
    }

    pub fn set(&mut self, pin: PinnedTable) {
        self.pins.insert(pin.table.name.clone(), Ok(pin));
    }

    /// Runs `work` in a session that has `tables` at their pinned versions. `target` is the table that is being
    /// computed or checked. If its new rows are given as `staged` files, its name refers to those. A hash join cannot
    /// spill, so work that runs out of memory is run again with merge joins.
    pub async fn with_session<T>(
        &self,
        settings: &Settings,
        target: &Table,
        staged: Option<&[StagedFile]>,
        tables: &[String],
        work: impl AsyncFn(&Session) -> Result<T, ModelError>,
    ) -> Result<T, ModelError> {
        for joins in [JoinStrategy::Hashing, JoinStrategy::Merging] {
            let session = settings.lake.session(&target.namespace, Some((&settings.budget, joins)))?;
            for name in tables {
                let pin = self.get(name)?;
                match staged {
                    Some(files) if *name == target.name => session.pin_staged(target, files).await?,
                    _ => session.pin(&pin.table, pin.version).await?,
                }
            }
            match work(&session).await {
                Err(ModelError::Sql(error)) if tidemark_delta::is_out_of_memory(&error) => {
                    tracing::debug!(table = %target, ?joins, "out of memory: {error}");
                }
                outcome => return outcome,
            }
        }
        Err(ModelError::Memory)
    }
}
