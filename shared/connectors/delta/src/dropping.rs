//! Taking partitions out of a table for good.
//!
//! **Why they stay out, and nothing else goes.** One commit removes the files and records which rows they held: by their
//! partition, their time, and the offsets that the table had reached. It happens only on the version from which that was
//! worked out. A writer that staged rows of the partition before the drop commits nothing, and sifts them the next time.

use std::collections::BTreeMap;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use tidemark_plan::ManagedTable;
use tidemark_schema::{Dropped, DroppedBy, Drops, Interval, TableKind, columns};
use tidemark_types::{Span, Timestamp};

use crate::commit::Intent;
use crate::{ColumnStats, Commit, DataFile, LakeError, Size, Writer};

/// Each needs a moment in which nobody else commits.
const ATTEMPTS: usize = 20;

/// What to drop of one partition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Removal {
    pub partition: String,
    /// The files that went with its folder; any others came later, and stay. `None` for all that it has.
    pub vanished: Option<Vec<DataFile>>,
}

impl Writer {
    /// `topic` has the deployment's prefix, and is `None` under `tidemark run`. Returns what went, by partition.
    pub async fn drop_partitions(
        &mut self,
        managed: &ManagedTable,
        topic: Option<&str>,
        removals: &[Removal],
    ) -> Result<BTreeMap<String, Size>, LakeError> {
        self.remove_for_good(managed, async |writer, drops| {
            let mut removed = Vec::new();
            for Removal { partition, vanished } in removals {
                let all = writer.log.files_in(partition).cloned();
                let (gone, rest): (Vec<_>, Vec<_>) =
                    all.partition(|file| vanished.as_ref().is_none_or(|it| it.contains(file)));
                if gone.is_empty() {
                    continue;
                }
                let (at, by) =
                    (Timestamp::now(), if vanished.is_some() { DroppedBy::Folder } else { DroppedBy::Command });
                let latest = |column| writer.times(column, &gone).map(|times| times.end - Span::TICK);
                let through =
                    latest(columns::INGESTED_AT).or(latest(columns::WINDOW_START).max(Some(at))).unwrap_or(at);
                let offsets = writer.offsets(topic, &rest).await?;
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
        self.remove_for_good(managed, async |writer, drops| {
            drops.expire_before(&horizon);
            Ok(writer.log.files().filter(|file| file.partition < horizon).cloned().collect())
        })
        .await
    }

    /// Lets rows into dropped partitions again.
    pub async fn reopen(&mut self, managed: &ManagedTable, partitions: &[String]) -> Result<(), LakeError> {
        let forget = async |_: &mut Self, drops: &mut Drops| {
            drops.partitions.retain(|partition, _| !partitions.contains(partition));
            Ok(Vec::new())
        };
        self.remove_for_good(managed, forget).await.map(drop)
    }

    /// `plan` changes the drops, and says which files go.
    async fn remove_for_good(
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
                    drops.add_event_times(self.times(&managed.stream.time, files).unwrap_or(Interval::ALWAYS));
                }
            }
            // `run` looks for its note in the latest commit.
            let commit = Commit { remove, note: self.log.note().await?, ..Commit::default() };
            match self.commit_as(&commit, &Intent::Drop { drops, version: self.log.version() }).await {
                Err(LakeError::Overtaken { .. }) if attempts < ATTEMPTS => attempts += 1,
                Err(error) => return Err(error),
                Ok(()) => {
                    self.unmark(sizes.keys()).await;
                    return Ok(sizes);
                }
            }
        }
    }

    fn times(&self, name: &str, files: &[DataFile]) -> Option<Interval> {
        let column = self.table.columns.iter().find(|column| column.name == name)?;
        ColumnStats::of(std::slice::from_ref(column), files).remove(name)?.times()
    }

    /// In each partition of the topic, the first offset that a drop spares: the table's position, or that of a row in `rest`.
    async fn offsets(&mut self, topic: Option<&str>, rest: &[DataFile]) -> Result<Vec<i64>, LakeError> {
        let Some(topic) = topic.filter(|_| matches!(self.table.kind, TableKind::Stream | TableKind::Rejects)) else {
            return Ok(Vec::new());
        };
        let positions = self.log.positions(topic, self.table.topic.partitions).await?;
        let mut offsets: Vec<_> = positions.iter().map(|position| position.offset).collect();
        for file in rest.iter().filter(|_| self.table.kind == TableKind::Stream) {
            for rows in self.reader().batches(file).await? {
                let rows = rows?;
                let values = |name| {
                    rows.schema_ref()
                        .index_of(name)
                        .map(|index| rows.column(index).as_primitive::<Int64Type>().values())
                };
                for (partition, offset) in values(columns::PARTITION)?.iter().zip(values(columns::OFFSET)?) {
                    offsets.get_mut(*partition as usize).into_iter().for_each(|first| *first = *offset.min(first));
                }
            }
        }
        Ok(offsets)
    }
}
