//! Compares a table's folder with its log, and gives the files on which they disagree.

use std::collections::HashMap;
use std::time::Duration;

use futures::TryStreamExt;
use object_store::path::Path;

use crate::{DataFile, LakeError, Log, Writer, layout, transfer};

/// The pause between two comparisons. It is longer than a live writer takes to move replaced files away.
const RECHECK_DELAY: Duration = Duration::from_secs(3);

/// Where a folder and its log disagree.
#[derive(Debug, Default)]
pub struct Damage {
    /// Files that are in the log, but not in the folder, or not of the recorded size.
    pub missing: Vec<DataFile>,
    /// Parquet files that the log does not have, but that a plain folder reader would read.
    pub strays: Vec<String>,
}

impl Damage {
    pub fn is_none(&self) -> bool {
        self.missing.is_empty() && self.strays.is_empty()
    }
}

impl Log {
    /// Returns the damage that two comparisons both find. One is not enough, since files come and go under traffic.
    pub async fn inspect(&mut self) -> Result<Damage, LakeError> {
        let mut damage = self.compare_with_folder().await?;
        if !damage.is_none() {
            tokio::time::sleep(RECHECK_DELAY).await;
            let again = self.compare_with_folder().await?;
            damage.missing.retain(|file| again.missing.contains(file));
            damage.strays.retain(|file| again.strays.contains(file));
        }
        Ok(damage)
    }

    async fn compare_with_folder(&mut self) -> Result<Damage, LakeError> {
        self.refresh().await?;
        let expected: Vec<_> = self.files().cloned().collect();
        let listed = self.store.object_store(None).list(None).map_ok(|file| (file.location.to_string(), file.size));
        let mut sizes: HashMap<_, _> = listed.try_collect().await?;
        // A file that a commit added or removed during the listing is not damage.
        self.refresh().await?;
        // This also takes each expected file out of `sizes`, which leaves only the candidates for strays.
        let is_missing = |file: &DataFile| {
            let is_intact = sizes.remove(&file.path) == Some(file.bytes.cast_unsigned());
            !is_intact && self.has_file(&file.path)
        };
        let missing = expected.into_iter().filter(is_missing).collect();
        // A writer may be about to commit a file published for the next version. No commit can add any other.
        let is_pending = |path: &str| layout::version_of(&path.into()) == Some(self.version() + 1);
        // Under `history`, the files of earlier versions stay in the folder. So no file that the log has removed, or
        // that Tidemark wrote, counts as a stray.
        let removed = if self.history().is_some() { Some(self.removed_files().await?) } else { None };
        let is_history = |path: &str| {
            let Some(removed) = &removed else { return false };
            removed.contains_key(path) || layout::version_of(&path.into()).is_some()
        };
        let is_stray =
            |path: &String| layout::is_data(path) && !self.has_file(path) && !is_pending(path) && !is_history(path);
        let mut strays: Vec<_> = sizes.into_keys().filter(is_stray).collect();
        strays.sort();
        Ok(Damage { missing, strays })
    }
}

impl Writer {
    /// Moves files to `_replaced`, which keeps them for an hour.
    pub async fn set_aside(&self, strays: &[String]) -> Result<(), LakeError> {
        let strays = strays.iter().map(Path::parse).collect::<Result<Vec<_>, _>>();
        transfer::retire(&self.store, strays.map_err(object_store::Error::from)?).await
    }
}
