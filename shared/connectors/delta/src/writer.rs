//! Takes rows, and commits them to a lake table in three steps. A file is *staged*: written to `_staging`, where no
//! reader looks. It is *published*: copied into its partition's folder. Then it is *committed*: added by a new entry of
//! the Delta log.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use deltalake::kernel::Add;
use deltalake::kernel::transaction::TransactionError;
use deltalake::logstore::CommitOrBytes;
use deltalake::{DeltaTable, DeltaTableError, checkpoints};
use object_store::{ObjectStore, ObjectStoreExt};
use tidemark_failpoint as failpoint;
use tidemark_schema::{Drops, Table, TableKind};
use tokio::io::AsyncWriteExt;
use tracing::warn;
use uuid::Uuid;

use crate::commit::Intent;
use crate::key_range::KeyRange;
use crate::log_entry::{add_action, log_entry};
use crate::properties::SCHEMA_PROPERTY;
use crate::staging_writer::StagingWriter;
use crate::stats::StatsCollector;
use crate::transfer::{concurrently, upload};
use crate::{
    AppTransaction, Commit, DataFile, LakeError, Log, Reader, Size, StagedFile, layout, parquet_file, transfer,
};

const VERSIONS_PER_CHECKPOINT: u64 = 50;

/// Stages and commits changes to one table.
pub struct Writer {
    pub(crate) table: Arc<Table>,
    pub(crate) log: Log,
    /// Rooted at the table's folder.
    pub(crate) store: Arc<dyn ObjectStore>,
    /// The table's definition as the log had it when this writer was opened, or last changed it. A commit fails once
    /// the log has another.
    pub(crate) expected_schema: String,
    /// The table's folder, if the lake is in the file system.
    pub(crate) folder: Option<PathBuf>,
}

impl Writer {
    pub(crate) fn new(table: Arc<Table>, log: Log, folder: Option<PathBuf>) -> Self {
        let expected_schema = log.property(SCHEMA_PROPERTY).unwrap_or_default().to_owned();
        Self { table, store: log.store.object_store(None), log, expected_schema, folder }
    }

    /// The log as this writer last read it.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// For refreshing the log, and for what it looks up on demand, such as application transactions.
    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.log
    }

    pub fn reader(&self) -> Reader {
        Reader::new(&self.table, &self.log)
    }

    /// Stages the rows and describes the commit that puts them in the table. If rows have revisions, as a window's do,
    /// the files that have their keys are rewritten with the newest row of each key; otherwise they are added.
    pub async fn stage(&self, rows: &[RecordBatch]) -> Result<Commit, LakeError> {
        self.stage_after_deleting(&[], rows).await
    }

    /// Like [`stage`](Self::stage), for a table with revisions from which the given keys are deleted first.
    pub async fn stage_after_deleting(&self, keys: &[RecordBatch], rows: &[RecordBatch]) -> Result<Commit, LakeError> {
        // Rows of dropped partitions must not come back. A window's output is filtered here, by its time. Other rows
        // are filtered by their offsets, which only the caller knows.
        let delete_filter = self.log.drops().delete_filter(&self.table);
        let is_dropped_by_time = matches!(self.table.kind, TableKind::Window | TableKind::Alerts | TableKind::Late);
        let rows =
            rows.iter().map(|rows| if is_dropped_by_time { delete_filter.apply(rows) } else { Ok(rows.clone()) });
        let rows = rows.collect::<Result<Vec<_>, _>>()?;
        let rows = parquet_file::by_partition(&self.table, &rows)?;
        if self.table.has_revisions() {
            return self.stage_upserts(parquet_file::by_partition(&self.table, keys)?, rows).await;
        }
        let files = rows.into_iter().map(|(partition, rows)| self.stage_file(rows, partition, None));
        Ok(Commit { add: concurrently(files).await?, ..Commit::default() })
    }

    /// `key_range` is given for a table with revisions, and has the keys of all the rows.
    pub(crate) async fn stage_file(
        &self,
        rows: RecordBatch,
        partition: String,
        key_range: Option<KeyRange>,
    ) -> Result<StagedFile, LakeError> {
        let id = layout::new_id();
        let content = parquet_file::encode(&self.table, &rows)?;
        let mut stats = StatsCollector::new(&self.table.columns, key_range);
        stats.add(&rows)?;
        drop(rows);
        let staged = StagedFile { id, partition, bytes: content.len() as i64, stats: stats.finish() };
        // The file is uploaded in parts, since a bucket's client gives each request a fixed time.
        let mut upload = upload(&self.store, layout::staged(&staged.id));
        upload.put(content).await?;
        upload.shutdown().await?;
        Ok(staged)
    }

    /// Copies some files of one partition into one staged file, in their order and one file at a time. `keep` filters
    /// each batch. The copy counts as committed when the last of `files` was, so the order of the table's rows stays
    /// known. `None` if no row is left.
    pub(crate) async fn copy(
        &self,
        files: &[DataFile],
        keep: impl Fn(RecordBatch) -> Result<RecordBatch, ArrowError>,
    ) -> Result<Option<StagedFile>, LakeError> {
        let Some(last) = files.last() else { return Ok(None) };
        let id = layout::id_of_copy(&last.path);
        let key_range = if files.len() == 1 { last.key_range.clone() } else { None };
        let mut file_writer =
            StagingWriter::new(&self.table, &self.store, id, Size::of(files).rows as usize, key_range)?;
        for file in files {
            for rows in self.reader().batches(file).await? {
                file_writer.write(&keep(rows?)?).await?;
            }
        }
        file_writer.finish(last.partition.clone()).await
    }

    /// Applies `commit` to the table. Fails with [`LakeError::Overtaken`], and changes nothing, if another writer has
    /// changed what it was staged from. If another writer merely takes the next version first, it tries the one after.
    ///
    /// **Why nothing is lost or doubled.** The application transactions are checked against version *n* of the log, and
    /// the commit is the exclusive creation of entry *n* + 1, so nothing can come between the check and the commit. A
    /// writer that was replaced while it was paused finds its application transactions moved, and commits nothing.
    /// If it is in doubt whether the entry was written, the published files stay. A later [sweep](Self::sweep) removes
    /// them unless the log has them.
    pub async fn commit(&mut self, commit: &Commit) -> Result<(), LakeError> {
        self.commit_as(commit, &Intent::Write).await
    }

    pub(crate) async fn commit_as(&mut self, commit: &Commit, intent: &Intent) -> Result<(), LakeError> {
        // The drops under which the commit was staged, taken before the log is refreshed.
        let drops = Arc::clone(self.log.drops());
        loop {
            self.log.refresh().await?;
            let conflict = self.data_conflict(commit).await?;
            if let Some(what) = conflict.or_else(|| self.definition_conflict(commit, intent, &drops)) {
                transfer::discard(&self.store, commit.add.iter().map(|file| layout::staged(&file.id))).await;
                return Err(LakeError::Overtaken { table: self.table.to_string(), what });
            }
            let version = self.log.version() + 1;
            let added = concurrently(commit.add.iter().map(|file| self.publish(file, version))).await?;
            let entry = log_entry(&self.table, &self.log, commit, intent, &added)?
                .get_bytes()
                .map_err(DeltaTableError::from)?;
            if let Err(error) = self.check_originals_exist(commit).await {
                transfer::discard(&self.store, added.into_iter().map(|add| add.path.into())).await;
                return Err(error);
            }
            failpoint::hit_in("lake.before-commit", &self.table.name);
            let content = CommitOrBytes::LogBytes(entry.clone());
            match self.log.store.write_commit_entry(version, content, Uuid::new_v4()).await {
                Ok(()) => return self.finish_commit(commit, version).await,
                Err(TransactionError::VersionAlreadyExists(_)) => {
                    match self.log.store.read_commit_entry(version).await? {
                        // A store's client repeats a request whose answer was lost, and then meets its own entry.
                        Some(found) if found == entry => return self.finish_commit(commit, version).await,
                        // Another writer has taken this version. The files are published again for the next one.
                        Some(_) => transfer::discard(&self.store, added.into_iter().map(|add| add.path.into())).await,
                        // A bucket also refuses while another request for the entry, perhaps ours, is under way.
                        None => return Err(DeltaTableError::VersionAlreadyExists(version).into()),
                    }
                }
                Err(error) => return Err(DeltaTableError::from(error).into()),
            }
        }
    }

    /// Under `sync_deletes`, somebody can drop a partition by removing its folder. This fails if a file that the commit
    /// rewrites is gone, because committing the copy would bring the removed rows back.
    async fn check_originals_exist(&self, commit: &Commit) -> Result<(), LakeError> {
        if !self.table.retention.sync_deletes {
            return Ok(());
        }
        let is_copied = |file: &&DataFile| commit.add.iter().any(|new| new.partition == file.partition);
        for file in commit.remove.iter().filter(is_copied) {
            match self.store.head(&file.path.as_str().into()).await {
                Err(object_store::Error::NotFound { .. }) => {
                    return Err(LakeError::Overtaken {
                        table: self.table.to_string(),
                        what: format!("{} is gone", file.path),
                    });
                }
                Err(error) => return Err(error.into()),
                Ok(_) => {}
            }
        }
        Ok(())
    }

    /// Describes how the log's application transactions or files differ from those that the commit expects, if they do.
    async fn data_conflict(&mut self, commit: &Commit) -> Result<Option<String>, LakeError> {
        for AppTransaction { name, from, .. } in &commit.app_transactions {
            let stored = self.log.app_version(name).await?.unwrap_or(0);
            if let Some(from) = from.filter(|from| *from != stored) {
                return Ok(Some(format!("{name} is at {stored}, not {from}")));
            }
        }
        let has_lost_a_file = commit.remove.iter().any(|file| !self.log.has_file(&file.path));
        let is_stale = has_lost_a_file || (self.table.has_revisions() && self.could_repeat_a_key(commit));
        Ok(is_stale.then(|| "a partition was rewritten".to_owned()))
    }

    /// Describes what has changed in the table's definition since the commit was staged under `drops`, if anything has.
    fn definition_conflict(&self, commit: &Commit, intent: &Intent, drops: &Drops) -> Option<String> {
        let what = match intent {
            _ if self.log.property(SCHEMA_PROPERTY) != Some(&self.expected_schema) => "its columns were changed",
            _ if commit.add.iter().any(|file| !drops.agree_on(self.log.drops(), &file.partition)) => {
                "a partition was dropped"
            }
            Intent::Redefine { replaces_all: true } if self.log.files().count() != commit.remove.len() => {
                "files were added"
            }
            Intent::Drop { version, .. } if *version != self.log.version() => "it has a new version",
            _ => return None,
        };
        Some(what.to_owned())
    }

    /// Copies a staged file into its partition folder, under a name that has the `version` which is to add it.
    async fn publish(&self, file: &StagedFile, version: u64) -> Result<Add, LakeError> {
        let path = layout::published(self.log.partition_column(), &file.partition, version, &file.id);
        self.store.copy(&layout::staged(&file.id), &path.as_str().into()).await?;
        Ok(add_action(&self.log, file, path))
    }

    async fn finish_commit(&mut self, commit: &Commit, version: u64) -> Result<(), LakeError> {
        failpoint::hit_in("lake.after-commit", &self.table.name);
        // Under `history`, earlier versions still need the removed files where they are.
        if self.log.history().is_none() {
            transfer::retire(&self.store, commit.remove.iter().map(|file| file.path.as_str().into())).await?;
        }
        transfer::discard(&self.store, commit.add.iter().map(|file| layout::staged(&file.id))).await;
        self.log.refresh().await?;
        if version.is_multiple_of(VERSIONS_PER_CHECKPOINT)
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
