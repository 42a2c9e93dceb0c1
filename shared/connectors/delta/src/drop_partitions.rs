//! Drops partitions from a table permanently: on command, because their folder was removed, or under `retain`.
//!
//! **Why they stay out, and nothing else goes.** One commit removes the files and records which rows they held: by
//! their partition, their time, and the offsets that the table had reached. The commit happens only on the version from
//! which that record was computed. A writer that staged rows of the partition before the drop commits nothing. When
//! it stages them again, it reads the record and leaves the dropped rows out.

use std::collections::BTreeMap;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use tidemark_plan::ManagedTable;
use tidemark_schema::{Dropped, DroppedBy, Drops, Interval, TableKind, columns};
use tidemark_types::{Span, Timestamp};

use crate::commit::Intent;
use crate::{ColumnStats, Commit, DataFile, LakeError, Size, Writer};

/// An attempt to drop succeeds only if nobody else commits during it.
const MAX_ATTEMPTS: usize = 20;

/// What to drop of one partition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Removal {
    pub partition: String,
    /// The files that vanished with the partition's folder; any others came later, and stay. `None` drops all its
    /// files.
    pub vanished: Option<Vec<DataFile>>,
}

impl Writer {
    /// Drops the partitions, and returns the size of what was dropped from each.
    ///
    /// The dropped rows are still in the table's topic, so the drop records the offsets that the table has reached
    /// there, and readers of the topic leave out the partition's rows before them. `topic` is the name under which the
    /// log has those offsets, with the deployment's prefix. It is `None` under `tidemark run`, which has no topics.
    pub async fn drop_partitions(
        &mut self,
        managed: &ManagedTable,
        topic: Option<&str>,
        removals: &[Removal],
    ) -> Result<BTreeMap<String, Size>, LakeError> {
        self.commit_drop(managed, async |writer, drops| {
            let mut removed = Vec::new();
            for Removal { partition, vanished } in removals {
                let files = writer.log.files_in(partition).cloned();
                let (gone, remaining): (Vec<_>, Vec<_>) =
                    files.partition(|file| vanished.as_ref().is_none_or(|vanished| vanished.contains(file)));
                if gone.is_empty() {
                    continue;
                }
                let at = Timestamp::now();
                let by = if vanished.is_some() { DroppedBy::Folder } else { DroppedBy::Command };
                let latest = |column| writer.time_range(column, &gone).map(|times| times.end - Span::TICK);
                let last_arrival = latest(columns::INGESTED_AT);
                let last_window_start = latest(columns::WINDOW_START).unwrap_or(at);
                // The drop covers the rows that arrived up to this time. Rows without an arrival time are a window's
                // results, and there it covers the windows that have begun by now. Anything later may enter the
                // partition.
                let through = last_arrival.unwrap_or(last_window_start.max(at));
                let offsets = writer.first_spared_offsets(topic, &remaining).await?;
                drops.add(partition, Dropped { at, by, rows: Size::of(&gone).rows, through, offsets });
                removed.extend(gone);
            }
            Ok(removed)
        })
        .await
    }

    /// Drops the partitions that are older than `retain`.
    pub async fn expire(
        &mut self,
        managed: &ManagedTable,
        now: Timestamp,
    ) -> Result<BTreeMap<String, Size>, LakeError> {
        let is_due = |horizon: &String| self.log.partitions().keys().next().is_some_and(|oldest| oldest < horizon);
        let Some(horizon) = managed.horizon(now).filter(is_due) else { return Ok(BTreeMap::new()) };
        self.commit_drop(managed, async |writer, drops| {
            drops.expire_before(&horizon);
            Ok(writer.log.files().filter(|file| file.partition < horizon).cloned().collect())
        })
        .await
    }

    /// Forgets that the partitions were dropped, so that a rebuild can bring their rows back. It restores none itself.
    pub async fn reopen(&mut self, managed: &ManagedTable, partitions: &[String]) -> Result<(), LakeError> {
        let forget = async |_: &mut Self, drops: &mut Drops| {
            drops.partitions.retain(|partition, _| !partitions.contains(partition));
            Ok(Vec::new())
        };
        self.commit_drop(managed, forget).await.map(drop)
    }

    /// Commits a drop, planning it again if another writer commits first. `plan` updates the record of drops, and
    /// returns the files to remove.
    async fn commit_drop(
        &mut self,
        managed: &ManagedTable,
        plan: impl AsyncFn(&mut Self, &mut Drops) -> Result<Vec<DataFile>, LakeError>,
    ) -> Result<BTreeMap<String, Size>, LakeError> {
        let mut attempts = 1;
        loop {
            self.log.refresh().await?;
            let mut drops = Drops::clone(self.log.drops());
            let remove = plan(self, &mut drops).await?;
            if remove.is_empty() && drops == **self.log.drops() {
                return Ok(BTreeMap::new());
            }
            let mut sizes = BTreeMap::new();
            for files in remove.chunk_by(|one, next| one.partition == next.partition) {
                sizes.insert(files[0].partition.clone(), Size::of(files));
                if self.table.kind == TableKind::Stream {
                    let event_times = self.time_range(&managed.stream.time, files);
                    drops.add_event_times(event_times.unwrap_or(Interval::ALWAYS));
                }
            }
            // `Log::note` reads only our latest commit, so this one repeats the note, which `tidemark run` needs.
            let commit = Commit { remove, note: self.log.note().await?, ..Commit::default() };
            let intent = Intent::Drop { drops, version: self.log.version() };
            match self.commit_as(&commit, &intent).await {
                Err(LakeError::Overtaken { .. }) if attempts < MAX_ATTEMPTS => attempts += 1,
                Err(error) => return Err(error),
                Ok(()) => {
                    self.remove_success_markers(sizes.keys()).await;
                    return Ok(sizes);
                }
            }
        }
    }

    /// Returns an interval that has all the values of the column `name` in `files`, going by their statistics.
    fn time_range(&self, name: &str, files: &[DataFile]) -> Option<Interval> {
        let column = self.table.columns.iter().find(|column| column.name == name)?;
        ColumnStats::of(std::slice::from_ref(column), files).remove(name)?.times()
    }

    /// Returns, for each partition of the topic, the first offset that a drop spares: the table's position, or the
    /// lowest offset in the `remaining` files if that is lower. Empty if the table's rows are dropped by their time
    /// alone.
    async fn first_spared_offsets(
        &mut self,
        topic: Option<&str>,
        remaining: &[DataFile],
    ) -> Result<Vec<i64>, LakeError> {
        let Some(topic) = topic else { return Ok(Vec::new()) };
        if !matches!(self.table.kind, TableKind::Stream | TableKind::Rejects) {
            return Ok(Vec::new());
        }
        let positions = self.log.positions(topic, self.table.topic.partitions).await?;
        let mut offsets: Vec<_> = positions.iter().map(|position| position.offset).collect();
        // In a table of rejects, `_offset` is that of the rejected message, and not a place in this table's topic.
        if self.table.kind != TableKind::Stream {
            return Ok(offsets);
        }
        for file in remaining {
            for rows in self.reader().batches(file).await? {
                let rows = rows?;
                let values = |name| {
                    rows.schema_ref()
                        .index_of(name)
                        .map(|index| rows.column(index).as_primitive::<Int64Type>().values())
                };
                for (partition, offset) in values(columns::PARTITION)?.iter().zip(values(columns::OFFSET)?) {
                    if let Some(first) = offsets.get_mut(*partition as usize) {
                        *first = (*first).min(*offset);
                    }
                }
            }
        }
        Ok(offsets)
    }
}
