//! Takes all the rows of a table that is computed whole, such as a model's, and replaces its content in one commit.
//!
//! Each content that the table has had is an *edition*. Editions are numbered from 1.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::{Stream, TryStreamExt};
use tidemark_schema::Table;

use crate::commit::Intent;
use crate::properties::SCHEMA_PROPERTY;
use crate::staging_writer::StagingWriter;
use crate::{AppTransaction, AsOf, Commit, Lake, LakeError, Log, StagedFile, Writer, layout, transfer};

/// The size at which the next file is begun. Reading the table for an export holds one whole file in memory.
const BYTES_PER_FILE: usize = 64 << 20;
/// The application transaction that counts how often the table has been replaced.
const EDITION: &str = "edition";

/// The staged files of the table's next edition, which no reader can see yet.
#[derive(Default)]
pub struct StagedEdition {
    pub files: Vec<StagedFile>,
    pub rows: i64,
}

impl Lake {
    /// Creates the table if it is not there. A table that has other columns keeps them until it is next replaced.
    pub async fn whole_writer(&self, table: &Arc<Table>) -> Result<Writer, LakeError> {
        let mut writer = self.open_table(table).await?;
        // The name may have belonged to a stream or a window, whose rows the first edition would delete. Unlike a
        // model, such a table has partitions, or has files without ever having been replaced.
        let was_stream_or_window =
            writer.log.partition_column().is_some() || (writer.edition().await? == 0 && writer.log.size().files > 0);
        if was_stream_or_window {
            let difference = "it is a model now, and was a stream or a window".to_owned();
            return Err(LakeError::Changed { table: table.to_string(), difference });
        }
        writer.configure_history().await?;
        Ok(writer)
    }
}

impl Log {
    /// Whether the stored rows have other columns than `table`.
    pub fn has_other_columns(&self, table: &Table) -> bool {
        let stored = self.property(SCHEMA_PROPERTY).and_then(|json| serde_json::from_str(json).ok());
        stored != Some(table.stored_schema())
    }
}

impl Writer {
    /// [`Log::has_other_columns`], for the writer's own log and table.
    pub fn has_other_columns(&self) -> bool {
        self.log.has_other_columns(&self.table)
    }

    /// How often the table has been replaced.
    pub async fn edition(&mut self) -> Result<i64, LakeError> {
        Ok(self.log.app_version(EDITION).await?.unwrap_or(0))
    }

    /// Returns an application transaction that fails its commit if the table has been replaced since this writer read
    /// it.
    pub async fn require_same_edition(&mut self) -> Result<AppTransaction, LakeError> {
        let edition = self.edition().await?;
        Ok(AppTransaction { name: EDITION.to_owned(), from: Some(edition), to: edition })
    }

    /// Stages rows in their order, without buffering them all. After an error, nothing stays staged.
    pub async fn stage_whole<E: From<LakeError>>(
        &self,
        mut rows: impl Stream<Item = Result<RecordBatch, E>> + Unpin,
    ) -> Result<StagedEdition, E> {
        let mut staged = StagedEdition::default();
        let staging = async {
            let mut has_more = true;
            while has_more {
                // The estimate only sizes the Bloom filters of a key, and these tables have none.
                let estimated_rows = 0;
                let mut file_writer =
                    StagingWriter::new(&self.table, &self.store, layout::new_id(), estimated_rows, None)?;
                while has_more && file_writer.bytes() < BYTES_PER_FILE {
                    match rows.try_next().await? {
                        Some(rows) => file_writer.write(&rows).await?,
                        None => has_more = false,
                    }
                }
                staged.rows += file_writer.rows();
                staged.files.extend(file_writer.finish(String::new()).await?);
            }
            Ok(())
        };
        match staging.await {
            Ok(()) => Ok(staged),
            Err(error) => {
                self.abandon(staged).await;
                Err(error)
            }
        }
    }

    /// Stages a copy of the rows that the table had at `as_of`, to restore them. Returns the copy, the version of the
    /// log that it is from, and that version's note.
    pub async fn stage_earlier(
        &self,
        as_of: AsOf,
    ) -> Result<(StagedEdition, u64, Option<serde_json::Value>), LakeError> {
        let table = self.table.to_string();
        let version = self.log.version_as_of(as_of, &table).await?;
        let earlier = Log::load(self.log.store.clone(), Some(version)).await?;
        if earlier.has_other_columns(&self.table) {
            let why = "it had other columns then; put its SQL back instead".to_owned();
            return Err(LakeError::NoHistory { table, as_of: as_of.to_string(), why });
        }
        let copy = self.stage_whole(self.reader().all_rows(&earlier)).await?;
        Ok((copy, version, earlier.note().await?))
    }

    /// Deletes the staged files of an edition that will not be committed.
    pub async fn abandon(&self, staged: StagedEdition) {
        transfer::discard(&self.store, staged.files.iter().map(|file| layout::staged(&file.id))).await;
    }

    /// One commit swaps the files and the columns. It happens only if the table is still at `edition`, so a writer that
    /// was paused cannot put older rows over newer ones.
    pub async fn replace_whole(
        &mut self,
        staged: StagedEdition,
        edition: i64,
        note: serde_json::Value,
    ) -> Result<(), LakeError> {
        let app_transactions = vec![AppTransaction { name: EDITION.to_owned(), from: Some(edition), to: edition + 1 }];
        let remove = self.log.files().cloned().collect();
        let commit = Commit { add: staged.files, remove, app_transactions, note: Some(note) };
        if self.has_other_columns() {
            let replaces_all = true;
            self.redefine(&commit, replaces_all).await
        } else {
            self.commit_as(&commit, &Intent::Write).await
        }
    }
}
