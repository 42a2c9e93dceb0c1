//! Keeping the folder equal to the table, for readers that know nothing of the log.

use std::time::Duration;

use futures::TryStreamExt;
use object_store::ObjectMeta;
use object_store::path::Path;
use tidemark_types::Timestamp;

use crate::{LakeError, Writer, layout, transfer};

const KEEP_REPLACED: Duration = Duration::from_secs(3600);
/// Another writer may be about to publish what it has staged.
const KEEP_STAGED: Duration = Duration::from_secs(3600);

#[derive(PartialEq, Eq)]
enum Company {
    OtherWriters,
    Nobody,
}

impl Writer {
    /// Clears away what crashed writers left behind, and replaced files whose time is up. Returns whether an
    /// unlisted file remains that only the next commit can rule on.
    ///
    /// It is safe beside live writers. A published file names the one version that could add it, so if the log has
    /// reached that version without it, the file is nobody's.
    pub async fn sweep(&mut self) -> Result<bool, LakeError> {
        self.sweep_beside(Company::OtherWriters).await
    }

    /// A sweep by the only writer there is, when it has nothing staged: all that is not in the log goes at once.
    pub async fn sweep_alone(&mut self) -> Result<(), LakeError> {
        self.sweep_beside(Company::Nobody).await.map(drop)
    }

    async fn sweep_beside(&mut self, company: Company) -> Result<bool, LakeError> {
        let alone = company == Company::Nobody;
        let found: Vec<ObjectMeta> = self.store.list(None).try_collect().await?;
        self.log.refresh().await?;
        let now = Timestamp::now().utc();
        let (mut expired, mut unlisted, mut undecided) = (Vec::new(), Vec::new(), false);
        for ObjectMeta { location, last_modified, .. } in found {
            let age = (now - last_modified).to_std().unwrap_or_default();
            match (location.as_ref().split('/').next(), layout::version_of(&location)) {
                (Some(layout::STAGING), _) if alone || age >= KEEP_STAGED => expired.push(location),
                (Some(layout::REPLACED), _) if age >= KEEP_REPLACED => expired.push(location),
                (_, Some(version)) if !alone && version > self.log.version() => undecided = true,
                _ if layout::is_data(location.as_ref()) && !self.log.has_file(location.as_ref()) => {
                    unlisted.push(location)
                }
                _ => {}
            }
        }
        let is_ours = |file: &Path| layout::version_of(file).is_some();
        if unlisted.iter().any(|file| !is_ours(file) || self.log.history().is_some()) {
            let removed = self.log.removed_files().await?;
            // Another engine may be about to commit a file of its own, so that goes only once the log has removed it.
            unlisted.retain(|file| removed.get(file.as_ref()).map_or(is_ours(file), |is_needed| !is_needed));
        }
        transfer::discard(&self.store, expired).await;
        transfer::retire(&self.store, unlisted).await?;
        Ok(undecided)
    }
}
