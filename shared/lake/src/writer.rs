//! Changing a table: files are staged, then published and committed.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::{SortColumn, concat_batches, lexsort_to_indices, take_record_batch};
use deltalake::kernel::transaction::{CommitData, TransactionError};
use deltalake::kernel::{Action, Add, Remove, Transaction};
use deltalake::logstore::CommitOrBytes;
use deltalake::protocol::{DeltaOperation, SaveMode};
use deltalake::{DeltaTable, DeltaTableError, checkpoints};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectStore, ObjectStoreExt};
use serde::{Deserialize, Serialize};
use tidemark_failpoint as failpoint;
use tidemark_pipeline::{Table, columns};
use tidemark_values::Timestamp;
use tracing::warn;
use uuid::Uuid;

use crate::lake::OUTLINE_PROPERTY;
use crate::log::NOTE;
use crate::redefine::Redefinition;
use crate::{DataFile, LakeError, Log, file, layout, merge, stats};

const CHECKPOINT_EVERY: u64 = 50;
/// Enough to overlap the waits for `fsync`.
const FILES_AT_ONCE: usize = 8;

pub struct Writer {
    pub(crate) table: Arc<Table>,
    pub(crate) log: Log,
    /// Rooted at the table's folder.
    pub(crate) store: Arc<dyn ObjectStore>,
    /// What the log said the table is, when it was found to fit.
    pub(crate) outline: String,
    pub(crate) redefinition: Option<Redefinition>,
}

/// A durable file that no reader can see yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Staged {
    id: String,
    partition: String,
    bytes: i64,
    stats: String,
}

/// A number kept in the log that a commit moves on, such as the offset reached in a topic's partition.
#[derive(Clone, Debug)]
pub struct Mark {
    pub name: String,
    /// What it must be for the commit to happen, if that matters; 0 stands for "never set" too.
    pub from: Option<i64>,
    pub to: i64,
}

/// One atomic change to a table.
#[derive(Default)]
pub struct Commit {
    pub add: Vec<Staged>,
    pub remove: Vec<DataFile>,
    pub marks: Vec<Mark>,
    /// Kept in the commit's own entry, for [`Log::note`].
    pub note: Option<serde_json::Value>,
}

/// Runs file operations side by side, and returns their results in order.
pub(crate) async fn concurrently<T, F: Future<Output = Result<T, LakeError>>>(
    operations: impl IntoIterator<Item = F>,
) -> Result<Vec<T>, LakeError> {
    stream::iter(operations).buffered(FILES_AT_ONCE).try_collect().await
}

impl Writer {
    pub(crate) fn new(table: Arc<Table>, log: Log) -> Self {
        let outline = log.property(OUTLINE_PROPERTY).unwrap_or_default().to_owned();
        Self { table, store: log.store.object_store(None), log, outline, redefinition: None }
    }

    pub fn log(&mut self) -> &mut Log {
        &mut self.log
    }

    pub async fn read(&self, file: &DataFile) -> Result<Vec<RecordBatch>, LakeError> {
        let unreadable = |cause: LakeError| LakeError::Unreadable {
            table: self.table.to_string(),
            file: file.path.clone(),
            cause: cause.to_string(),
        };
        match self.store.get(&file.path.as_str().into()).await {
            Err(missing @ object_store::Error::NotFound { .. }) => Err(unreadable(missing.into())),
            found => file::decode(&self.table, found?.bytes().await?).map_err(unreadable),
        }
    }

    /// Stages the rows and describes the commit that puts them in the table. Where rows have revisions, each
    /// partition they touch is rewritten with the newest row of each key; otherwise they are added.
    pub async fn stage(&self, rows: &[RecordBatch]) -> Result<Commit, LakeError> {
        self.stage_after_deleting(&[], rows).await
    }

    /// The same for a table with revisions, from which the given keys are deleted first.
    pub async fn stage_after_deleting(&self, keys: &[RecordBatch], rows: &[RecordBatch]) -> Result<Commit, LakeError> {
        let (mut keys, mut rows) = (file::by_partition(&self.table, keys)?, file::by_partition(&self.table, rows)?);
        let partitions: BTreeSet<_> = keys.keys().chain(rows.keys()).cloned().collect();
        let staged =
            partitions.into_iter().map(|each| self.stage_partition(keys.remove(&each), rows.remove(&each), each));
        let (add, remove): (Vec<_>, Vec<_>) = concurrently(staged).await?.into_iter().unzip();
        Ok(Commit { add: add.into_iter().flatten().collect(), remove: remove.concat(), ..Commit::default() })
    }

    async fn stage_partition(
        &self,
        deleted: Option<RecordBatch>,
        mut rows: Option<RecordBatch>,
        partition: String,
    ) -> Result<(Option<Staged>, Vec<DataFile>), LakeError> {
        let mut replaced = Vec::new();
        if self.table.has_revisions() {
            replaced.extend(self.log.files_in(&partition).cloned());
            let mut all = concurrently(replaced.iter().map(|file| self.read(file))).await?.concat();
            if let Some(keys) = deleted {
                all = all.iter().map(|stored| merge::without(stored, &keys)).collect::<Result<_, _>>()?;
            }
            all.extend(rows);
            rows = Some(merge::newest(&self.table, &all)?);
        }
        let Some(rows) = rows.filter(|rows| rows.num_rows() > 0) else { return Ok((None, replaced)) };
        Ok((Some(self.put(&rows, partition, None).await?), replaced))
    }

    pub(crate) async fn put(
        &self,
        rows: &RecordBatch,
        partition: String,
        origin: Option<u64>,
    ) -> Result<Staged, LakeError> {
        let (id, content) = (layout::new_id(origin), file::encode(&self.table, rows)?);
        let staged = Staged { id, partition, bytes: content.len() as i64, stats: stats::delta_stats(rows)? };
        self.store.put(&layout::staged(&staged.id), content.into()).await?;
        Ok(staged)
    }

    /// The rows that one of [`Log::files_by_commit`] brought to a stream, in the order of their offsets. They are spread
    /// over folders by arrival, and which rows are late depends on their order.
    pub async fn read_in_order(&self, files: &[DataFile]) -> Result<RecordBatch, LakeError> {
        let batches = concurrently(files.iter().map(|file| self.read(file))).await?.concat();
        let rows = concat_batches(&self.table.schema(), &batches)?;
        // Rows that came in one message have the same offset.
        let by = |name| {
            rows.schema_ref()
                .index_of(name)
                .map(|index| SortColumn { values: Arc::clone(rows.column(index)), options: None })
        };
        let order = lexsort_to_indices(&[by(columns::OFFSET)?, by(columns::LINE)?], None)?;
        Ok(take_record_batch(&rows, &order)?)
    }

    /// Makes the change, once.
    ///
    /// **Why nothing is lost or doubled.** The marks are checked against version *n* of the log, and the commit is the
    /// exclusive creation of entry *n* + 1, so nothing can come between the check and the commit. A writer that was
    /// replaced while it slept finds its marks moved, and commits nothing. After an error the commit may still have
    /// landed, so nothing published is removed here: the log decides that, in a [sweep](Self::sweep).
    pub async fn commit(&mut self, commit: &Commit) -> Result<(), LakeError> {
        loop {
            self.log.refresh().await?;
            if let Some(what) = self.conflict(commit).await? {
                self.discard(commit.add.iter().map(|file| layout::staged(&file.id))).await;
                return Err(LakeError::Overtaken { table: self.table.to_string(), what });
            }
            let version = self.log.version() + 1;
            let added = concurrently(commit.add.iter().map(|file| self.publish(file, version))).await?;
            let entry = CommitOrBytes::LogBytes(self.entry(commit, &added).get_bytes().map_err(DeltaTableError::from)?);
            failpoint::hit_in("lake.before-commit", &self.table.name);
            match self.log.store.write_commit_entry(version, entry, Uuid::new_v4()).await {
                Ok(()) => return self.tidy_after(commit, version).await,
                Err(TransactionError::VersionAlreadyExists(_)) => {
                    self.discard(added.into_iter().map(|add| add.path.into())).await
                }
                Err(error) => return Err(DeltaTableError::from(error).into()),
            }
        }
    }

    async fn conflict(&mut self, commit: &Commit) -> Result<Option<String>, LakeError> {
        for Mark { name, from, .. } in &commit.marks {
            let stored = self.log.mark(name).await?.unwrap_or(0);
            if let Some(from) = from.filter(|from| *from != stored) {
                return Ok(Some(format!("{name} is at {stored}, not {from}")));
            }
        }
        // A rewritten partition must still consist of exactly the files that were read for it.
        let removed: BTreeSet<_> = commit.remove.iter().map(|file| &file.path).collect();
        let mut present = commit
            .add
            .iter()
            .filter(|_| self.table.has_revisions())
            .flat_map(|file| self.log.files_in(&file.partition));
        let is_stale =
            present.any(|file| !removed.contains(&file.path)) || removed.iter().any(|path| !self.log.has_file(path));
        Ok(self.definition_conflict(commit).or_else(|| is_stale.then(|| "a partition was rewritten".to_owned())))
    }

    async fn publish(&self, file: &Staged, version: u64) -> Result<Add, LakeError> {
        let path = layout::published(self.log.partition_column(), &file.partition, version, &file.id);
        self.store.copy(&layout::staged(&file.id), &path.as_str().into()).await?;
        Ok(Add {
            path,
            partition_values: self.partition_values(&file.partition),
            size: file.bytes,
            modification_time: now_millis(),
            data_change: true,
            stats: Some(file.stats.clone()),
            ..Add::default()
        })
    }

    fn entry(&self, commit: &Commit, added: &[Add]) -> CommitData {
        let remove = |file: &DataFile| Remove {
            path: file.path.clone(),
            data_change: true,
            deletion_timestamp: Some(now_millis()),
            extended_file_metadata: Some(true),
            partition_values: Some(self.partition_values(&file.partition)),
            size: Some(file.bytes),
            ..Remove::default()
        };
        let metadata = self.redefinition.iter().map(|it| Action::Metadata(it.metadata.clone()));
        let removals = commit.remove.iter().map(remove).map(Action::Remove);
        let actions = metadata.chain(removals).chain(added.iter().cloned().map(Action::Add));
        let mode = if commit.remove.is_empty() { SaveMode::Append } else { SaveMode::Overwrite };
        let operation = DeltaOperation::Write {
            mode,
            partition_by: Some(self.log.metadata.partition_columns().to_vec()),
            predicate: None,
        };
        let note = commit.note.iter().map(|note| (NOTE.to_owned(), note.clone())).collect();
        let marks = commit.marks.iter().map(|mark| Transaction::new(&mark.name, mark.to)).collect();
        CommitData::new(actions.collect(), operation, note, marks)
    }

    fn partition_values(&self, value: &str) -> HashMap<String, Option<String>> {
        self.log.partition_column().map(|column| (column.to_owned(), Some(value.to_owned()))).into_iter().collect()
    }

    async fn tidy_after(&mut self, commit: &Commit, version: u64) -> Result<(), LakeError> {
        failpoint::hit_in("lake.after-commit", &self.table.name);
        self.retire(commit.remove.iter().map(|file| file.path.as_str().into())).await?;
        self.discard(commit.add.iter().map(|file| layout::staged(&file.id))).await;
        self.log.refresh().await?;
        if version.is_multiple_of(CHECKPOINT_EVERY)
            && let Err(error) = self.checkpoint().await
        {
            warn!(table = %self.table, "no checkpoint was written, so readers will open the table more slowly: {error}");
        }
        Ok(())
    }

    async fn checkpoint(&self) -> Result<(), DeltaTableError> {
        let mut table = DeltaTable::new(self.log.store.clone());
        table.load().await?;
        checkpoints::create_checkpoint(&table, None).await?;
        checkpoints::cleanup_metadata(&table, None).await.map(drop)
    }
}

fn now_millis() -> i64 {
    Timestamp::now().micros() / 1000
}
