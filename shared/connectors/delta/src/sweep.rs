//! The sweep: removes the files that the log does not list, except those that the table's `history` keeps. That keeps
//! the folder equal to the table, for readers that know nothing of the log.

use std::time::Duration;

use futures::TryStreamExt;
use object_store::ObjectMeta;
use object_store::path::Path;
use tidemark_types::Timestamp;

use crate::{LakeError, Writer, layout, transfer};

/// How long a replaced file stays, for the queries that listed it before it was replaced.
const REPLACED_RETENTION: Duration = Duration::from_secs(3600);
/// How long a staged file stays, since another writer may be about to publish it.
const STAGED_RETENTION: Duration = Duration::from_secs(3600);

#[derive(PartialEq, Eq)]
enum SweepMode {
    BesideOtherWriters,
    OnlyWriter,
}

impl Writer {
    /// Clears away what crashed writers left behind, and replaced files whose time is up. Returns whether it has left a
    /// file that was published for a version which does not exist yet. If so, sweep again after the next commit.
    ///
    /// It is safe beside live writers. A published file names the one version that could add it, so if the log has
    /// reached that version without it, no commit can add the file any more.
    pub async fn sweep(&mut self) -> Result<bool, LakeError> {
        self.sweep_in_mode(SweepMode::BesideOtherWriters).await
    }

    /// A sweep for a caller that is the table's only writer, and has nothing staged. No commit can be under way, so
    /// staged and uncommitted files go at once.
    pub async fn sweep_alone(&mut self) -> Result<(), LakeError> {
        self.sweep_in_mode(SweepMode::OnlyWriter).await?;
        Ok(())
    }

    async fn sweep_in_mode(&mut self, mode: SweepMode) -> Result<bool, LakeError> {
        let is_only_writer = mode == SweepMode::OnlyWriter;
        // The listing comes before the refresh, so that the log is at least as new as any file in the listing.
        let listing: Vec<ObjectMeta> = self.store.list(None).try_collect().await?;
        self.log.refresh().await?;
        let now = Timestamp::now().utc();
        // Staged and replaced files whose time is up. They are deleted.
        let mut expired = Vec::new();
        // Data files that the log does not have. They are moved to `_replaced`.
        let mut unlisted = Vec::new();
        let mut has_undecided = false;
        for ObjectMeta { location, last_modified, .. } in listing {
            let age = (now - last_modified).to_std().unwrap_or_default();
            let top_folder = location.as_ref().split('/').next();
            match (top_folder, layout::version_of(&location)) {
                (Some(layout::STAGING), _) if is_only_writer || age >= STAGED_RETENTION => expired.push(location),
                (Some(layout::REPLACED), _) if age >= REPLACED_RETENTION => expired.push(location),
                (_, Some(version)) if !is_only_writer && version > self.log.version() => has_undecided = true,
                _ if layout::is_data(location.as_ref()) && !self.log.has_file(location.as_ref()) => {
                    unlisted.push(location)
                }
                _ => {}
            }
        }
        let is_written_by_tidemark = |file: &Path| layout::version_of(file).is_some();
        if unlisted.iter().any(|file| !is_written_by_tidemark(file) || self.log.history().is_some()) {
            let removed = self.log.removed_files().await?;
            // A file that the log has removed goes unless `history` still needs it. A file that the log does not
            // mention goes only if Tidemark wrote it, since another engine may be about to commit one of its own.
            unlisted.retain(|file| match removed.get(file.as_ref()) {
                Some(&is_needed) => !is_needed,
                None => is_written_by_tidemark(file),
            });
        }
        transfer::discard(&self.store, expired).await;
        transfer::retire(&self.store, unlisted).await?;
        Ok(has_undecided)
    }
}
