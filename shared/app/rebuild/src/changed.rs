//! Takes a window that has been changed, and empties its topics and tables for the new definition. Each step can be
//! done again, if the rebuild is interrupted.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use serde::Deserialize;
use tidemark_delta::AppTransaction;
use tidemark_kafka::ReadScope;
use tidemark_plan::Window;
use tidemark_postgres::{Offsets, schema};
use tidemark_schema::Table;
use tidemark_workers::Failure;

use crate::Rebuild;
use crate::lock::RebuildLock;
use crate::tables::SourceTopic;
use crate::window::{publish, tombstones};

#[derive(Deserialize)]
struct RowRevision {
    revision: i64,
}

impl Rebuild<'_> {
    /// Checks that the window can be replaced. Whatever would stop the change must do so here, before any deletion.
    pub(crate) fn prepare_change(&mut self, window: &Window) -> Result<(), Failure> {
        self.cluster.check_replaceable(&window.topology())?;
        for table in window.tables() {
            // Only to find out now whether the log can be read.
            self.runtime.block_on(self.lake_of(table)?.log(table))?;
            if let Some(client) = self.postgres.as_mut().filter(|_| table.sinks.postgres) {
                let checked = self.runtime.block_on(schema::check_replaceable(client, table));
                checked.map_err(|error| format!("{error}. Nothing was changed"))?;
            }
        }
        let topics = window.tables().map(|table| table.topic.clone()).chain(window.internal_topics());
        Ok(self.cluster.ensure_topics(&topics.collect::<Vec<_>>())?)
    }

    /// Deletes every key in the window's topics, and leaves its tables empty and in their new shape. Returns the highest
    /// revision that it came across.
    pub(crate) fn empty_for_change(&mut self, window: &Window, lock: &mut RebuildLock<'_>) -> Result<i64, Failure> {
        let mut highest = 0;
        for table in window.tables().filter(|table| table.has_revisions()) {
            let mut keys = HashSet::new();
            self.cluster.read(&table.topic.name, ReadScope::Stored, |record| {
                let key = Bytes::copy_from_slice(record.key.unwrap_or_default());
                let row = record.value.and_then(|value| serde_json::from_slice::<RowRevision>(value).ok());
                highest = highest.max(row.map_or(0, |row| row.revision));
                if record.value.is_some() {
                    keys.insert(key);
                } else {
                    keys.remove(&key);
                }
                Ok::<_, Failure>(ControlFlow::Continue(()))
            })?;
            publish(lock, table, &tombstones(keys))?;
        }
        // Services that have the old pipeline file stop reading and writing these tables now.
        self.cluster.replace(&window.topology())?;
        for table in window.tables() {
            let source = self.empty_in_the_lake(table)?;
            if let Some(client) = self.postgres.as_mut().filter(|_| table.sinks.postgres) {
                self.runtime.block_on(schema::replace(client, table))?;
                self.runtime.block_on(Offsets { table, topic: source.name.clone() }.reset(&*client, &source.ends()))?;
            }
        }
        Ok(highest)
    }

    /// Empties a lake table, whose writer then goes on from the present ends of its topic.
    pub(crate) fn empty_in_the_lake(&self, table: &Arc<Table>) -> Result<SourceTopic, Failure> {
        let source = self.source(table)?;
        self.runtime
            .block_on(self.lake_of(table)?.replace(table, AppTransaction::reset(&source.name, &source.ends())))?;
        Ok(source)
    }
}
