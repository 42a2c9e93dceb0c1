//! The versions of the tables that one round works with.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tidemark_delta::{Joins, Lake, LakeError, Log, Session, Staged};
use tidemark_schema::{Table, TableKind};
use tidemark_types::Timestamp;

use crate::{ModelError, Publication, Settings};

/// Follows one table's log from round to round.
pub(crate) struct Watch {
    table: Arc<Table>,
    log: Option<Log>,
    pin: Option<Pin>,
}

/// A table at one version.
#[derive(Clone)]
pub(crate) struct Pin {
    pub table: Arc<Table>,
    /// `None` until it has had rows; for a model, until it has been published.
    pub version: Option<u64>,
    /// Changes when the rows do.
    pub content: String,
    pub changed_at: Option<Timestamp>,
    pub publication: Option<Publication>,
}

pub(crate) struct Snapshot {
    /// By name. The error says why there is none.
    pins: HashMap<String, Result<Pin, String>>,
    /// The tables that nothing may be computed from in this round.
    pub held: HashSet<String>,
}

impl Watch {
    pub fn new(table: &Arc<Table>) -> Self {
        Self { table: Arc::clone(table), log: None, pin: None }
    }

    async fn look(&mut self, lake: &Lake) -> Result<Pin, LakeError> {
        let seen = self.log.as_ref().map(Log::version);
        let Some(log) = lake.follow(&self.table, &mut self.log).await? else { return Ok(Pin::empty(&self.table)) };
        // Nobody else asks for them.
        log.take_changed();
        match &self.pin {
            Some(pin) if seen == Some(log.version()) => Ok(pin.clone()),
            _ => Ok(self.pin.insert(Pin::of(&self.table, log).await?).clone()),
        }
    }
}

impl Pin {
    fn empty(table: &Arc<Table>) -> Self {
        Self { table: Arc::clone(table), version: None, content: String::new(), changed_at: None, publication: None }
    }

    pub fn published(table: &Arc<Table>, version: u64, publication: Publication) -> Self {
        let (content, changed_at) = (publication.run_id.clone(), Some(publication.ended));
        Self { version: Some(version), content, changed_at, publication: Some(publication), ..Self::empty(table) }
    }

    async fn of(table: &Arc<Table>, log: &Log) -> Result<Self, LakeError> {
        if table.kind == TableKind::Model {
            let publication = Publication::latest(log).await?;
            return Ok(publication.map_or_else(|| Self::empty(table), |it| Self::published(table, log.version(), it)));
        }
        Ok(match log.data_version().await? {
            0 => Self::empty(table),
            changed => Self {
                version: Some(log.version()),
                content: format!("{}@{changed}", log.id()),
                changed_at: log.files().map(|file| file.written).max(),
                ..Self::empty(table)
            },
        })
    }
}

impl Snapshot {
    pub async fn take(lake: &Lake, watches: &mut [Watch]) -> Self {
        let mut pins = HashMap::new();
        for watch in watches {
            let pin = watch.look(lake).await;
            if pin.is_err() {
                *watch = Watch::new(&watch.table);
            }
            pins.insert(watch.table.name.clone(), pin.map_err(|error| error.to_string()));
        }
        Self { pins, held: HashSet::new() }
    }

    pub fn get(&self, table: &str) -> Result<&Pin, ModelError> {
        let pin = self.pins.get(table).map_or(Err("it is not watched"), |pin| pin.as_ref().map_err(String::as_str));
        pin.map_err(|cause| ModelError::Input { table: table.to_owned(), cause: cause.to_owned() })
    }

    pub fn set(&mut self, pin: Pin) {
        self.pins.insert(pin.table.name.clone(), Ok(pin));
    }

    /// Does some work in a session that has these tables, one of them perhaps as its staged files. A hash join cannot
    /// spill, so work that runs out of memory is done again with merge joins.
    pub async fn work<T>(
        &self,
        settings: &Settings,
        (own, staged): (&Table, Option<&[Staged]>),
        tables: &[String],
        work: impl AsyncFn(&Session) -> Result<T, ModelError>,
    ) -> Result<T, ModelError> {
        for joins in [Joins::Hashing, Joins::Merging] {
            let session = settings.lake.session(&own.namespace, Some((&settings.allowance, joins)))?;
            for name in tables {
                match (self.get(name)?, staged.filter(|_| *name == own.name)) {
                    (_, Some(files)) => session.pin_staged(own, files).await?,
                    (pin, None) => session.pin(&pin.table, pin.version).await?,
                }
            }
            match work(&session).await {
                Err(ModelError::Sql(error)) if tidemark_delta::is_out_of_memory(&error) => {
                    tracing::debug!(table = %own, ?joins, "out of memory: {error}");
                }
                outcome => return outcome,
            }
        }
        Err(ModelError::Memory)
    }
}
