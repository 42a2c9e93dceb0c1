//! The handler that buffers a topic's rows and writes them to a sink as one change batch per commit.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::error::ArrowError;
use tidemark_connector::{Advance, ChangeBatch, Rejecter, Rows, Sink};
use tidemark_formats::json;
use tidemark_schema::{Position, Table};
use tidemark_workers::Failure;

use crate::Handler;

const MAX_BUFFERED_BYTES: usize = 16 << 20;
const VERIFY_EVERY: Duration = Duration::from_secs(3);

/// The [`Handler`] that collects rows in memory and writes them to a [`Sink`] at each commit.
pub struct SinkHandler<S> {
    sink: S,
    table: Arc<Table>,
    commit_every: Duration,
    committed: BTreeMap<i32, i64>,
    last_verified: Instant,
    rows: Vec<Rows>,
    deleted: Vec<Rows>,
    replaced: BTreeSet<i32>,
    bytes: usize,
}

impl<S> SinkHandler<S> {
    pub fn new(sink: S, table: &Arc<Table>, commit_every: Duration) -> Self {
        let (table, committed, rows, deleted) = (Arc::clone(table), BTreeMap::new(), Vec::new(), Vec::new());
        Self {
            sink,
            table,
            commit_every,
            committed,
            last_verified: Instant::now(),
            rows,
            deleted,
            replaced: BTreeSet::new(),
            bytes: 0,
        }
    }
}

impl<S: Sink> Handler for SinkHandler<S> {
    fn claim(&mut self, partitions: &[i32]) -> Result<Vec<Position>, Failure> {
        let claim = |&partition: &i32| {
            self.sink.claim(partition)?;
            let position = self.sink.position(partition)?;
            self.committed.insert(partition, position.offset);
            Ok(position)
        };
        partitions.iter().map(claim).collect()
    }

    fn release(&mut self, partition: i32) -> Result<(), Failure> {
        self.committed.remove(&partition);
        self.rows.retain(|rows| rows.partition != partition);
        self.deleted.retain(|keys| keys.partition != partition);
        self.replaced.remove(&partition);
        self.sink.release(partition)
    }

    fn replace(&mut self, partition: i32) -> Result<(), Failure> {
        for rows in self.rows.iter_mut().filter(|rows| rows.partition == partition) {
            *rows = rows.clone().after_replacement(&self.table, i64::MAX)?;
        }
        self.replaced.insert(partition);
        Ok(())
    }

    fn apply(&mut self, rows: Rows, deleted: Rows) -> Result<(), Failure> {
        self.bytes += rows.batch.get_array_memory_size() + deleted.batch.get_array_memory_size();
        self.rows.push(rows);
        self.deleted.extend((!deleted.offsets.is_empty()).then_some(deleted));
        Ok(())
    }

    /// Without new rows there is no commit to find out that the sink is gone, or has been rebuilt.
    fn tick(&mut self, _: &[(i32, Duration)]) -> Result<bool, Failure> {
        if self.last_verified.elapsed() >= VERIFY_EVERY {
            for (&partition, &committed) in &self.committed {
                if self.sink.position(partition)?.offset != committed {
                    return Err(
                        format!("another writer has moved the offsets of {}; going on from there", self.table).into()
                    );
                }
            }
            self.last_verified = Instant::now();
        }
        self.sink.upkeep().map(|()| false)
    }

    fn commit_every(&self) -> Duration {
        self.commit_every
    }

    fn is_full(&self) -> bool {
        // A commit to a table with revisions rewrites what it touches, so fewer commits are worth more memory there.
        self.bytes >= MAX_BUFFERED_BYTES * if self.table.has_revisions() { 2 } else { 1 }
    }

    fn commit(&mut self, advances: &[Advance], rejecter: &dyn Rejecter) -> Result<(), Failure> {
        let (rows, deleted) = (std::mem::take(&mut self.rows), std::mem::take(&mut self.deleted));
        let changes = ChangeBatch {
            replaced: std::mem::take(&mut self.replaced),
            rows: if deleted.is_empty() { rows } else { surviving_rows(&self.table, rows, &deleted)? },
            deleted: deleted.into_iter().map(|keys| keys.batch).collect(),
            advances: advances.iter().copied().filter(Advance::has_moved).collect(),
        };
        self.bytes = 0;
        self.sink.write(changes, rejecter)?;
        self.committed.extend(advances.iter().map(|advance| (advance.partition, advance.to.offset)));
        Ok(())
    }
}

/// The rows that no later tombstone deletes. A key stays in one partition, so offsets say which came later.
fn surviving_rows(table: &Table, rows: Vec<Rows>, deleted: &[Rows]) -> Result<Vec<Rows>, ArrowError> {
    let mut deleted_at = HashMap::new();
    for keys in deleted {
        deleted_at.extend(json::keys(table, &keys.batch)?.into_iter().zip(&keys.offsets));
    }
    let filter = |rows: Rows| {
        let keys = json::keys(table, &rows.batch)?;
        rows.filter(|row, offset| deleted_at.get(&keys[row]) < Some(&&offset))
    };
    rows.into_iter().map(filter).collect()
}
