//! Compares listings of a table's folder with its log, and gives the partitions whose folders somebody has removed. It
//! tells a deliberate removal from an accident, such as a disk that is not mounted. One comparison is called a *look*.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use futures::TryStreamExt;
use object_store::ObjectStoreExt;

use crate::{DataFile, LakeError, Log, Removal, Size, layout};

/// If more partitions than this vanish at once, and they are also over half the table, it looks like an accident.
const MAX_VANISHED_AT_ONCE: usize = 3;

/// Remembers the last look at one table, because a removal counts only once two looks agree on it.
#[derive(Default)]
pub struct DeletionDetector {
    /// The log's version at the last look.
    version: Option<u64>,
    /// What was missing at the last look, by partition.
    missing: BTreeMap<String, MissingFiles>,
    /// The partitions that vanished in such numbers that it looked like an accident. Each stays here until its own
    /// files are no longer missing, however much the table grows and whichever other partitions return.
    vanished_together: BTreeSet<String>,
}

/// The files that one partition's folder lacks.
#[derive(PartialEq)]
struct MissingFiles {
    files: Vec<DataFile>,
    /// The log's version at the last look at which this partition lacked no file, if there was such a look.
    intact_at: Option<u64>,
}

/// What a look has found.
#[derive(Debug, Default)]
pub struct Vanished {
    /// The partitions that were removed on purpose, and are to be dropped.
    pub removals: Vec<Removal>,
    /// Set if some missing files look like an accident, and so are held back from `removals`: the reason, for the user.
    pub withheld_reason: Option<String>,
}

impl DeletionDetector {
    /// Lists the table's folder, and returns what has vanished. `None` while files are still vanishing: only what is
    /// the same on two looks counts. An error says nothing about what has vanished.
    pub async fn look(&mut self, log: &mut Log) -> Result<Option<Vanished>, LakeError> {
        // Taken out, so that a look which fails leaves nothing for the next one to agree with.
        let previous_version = self.version.take();
        let previously_missing = std::mem::take(&mut self.missing);
        log.refresh().await?;
        let version = log.version();
        let expected = Vec::from_iter(log.files().cloned());
        let store = log.store.object_store(None);
        let listed: HashSet<_> = store.list(None).map_ok(|file| file.location.to_string()).try_collect().await?;
        // A file that a commit removed during the listing is not missing.
        log.refresh().await?;
        self.version = Some(version);
        for file in expected.into_iter().filter(|file| !listed.contains(&file.path) && log.has_file(&file.path)) {
            let intact_at =
                previously_missing.get(&file.partition).map_or(previous_version, |missing| missing.intact_at);
            let missing = self.missing.entry(file.partition.clone());
            missing.or_insert(MissingFiles { files: Vec::new(), intact_at }).files.push(file);
        }
        self.vanished_together.retain(|partition| self.missing.contains_key(partition));
        if self.missing.is_empty() {
            return Ok(Some(Vanished::default()));
        }
        if self.missing != previously_missing {
            return Ok(None);
        }
        // The log may have been deleted along with the files. Only reading it anew shows that it is intact.
        log.reload().await?;
        let vanished = self.classify(log);
        // A listing can leave out a folder that it may not enter, so each file is asked for by name.
        for file in vanished.removals.iter().flat_map(|removal| removal.vanished.iter().flatten()) {
            match store.head(&file.path.as_str().into()).await {
                Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
                Ok(_) => return Ok(None),
            }
        }
        Ok(Some(vanished))
    }

    /// Decides which of the partitions with missing files were removed on purpose.
    fn classify(&mut self, log: &Log) -> Vanished {
        let count = self.missing.len();
        let all = log.partitions().len();
        let rows = Size::of(self.missing.values().flat_map(|missing| &missing.files)).rows;
        let is_over_half = 2 * count > all || 2 * rows > log.size().rows;
        if count > MAX_VANISHED_AT_ONCE && is_over_half {
            self.vanished_together.extend(self.missing.keys().cloned());
        }
        if !self.vanished_together.is_empty() {
            let reason = format!("{count} of its {all} partitions have vanished together");
            return Vanished { removals: Vec::new(), withheld_reason: Some(reason) };
        }
        let mut vanished = Vanished::default();
        for (partition, MissingFiles { files, intact_at }) in &self.missing {
            // The whole folder was removed only if each of its files is either missing or was written afterwards, by a
            // live writer that made the folder anew. A file counts as written afterwards if its rows were committed
            // after those of every missing file, and after `intact_at`. Any other file that is still there shows that
            // the folder was never gone. So does a shard's file, however new: it was made from one that was there.
            let last_origin = files.iter().map(|file| layout::origin_of(&file.path)).max().flatten();
            let is_later = |file: &DataFile| {
                let is_newer = intact_at.is_some() && layout::origin_of(&file.path) > last_origin.max(*intact_at);
                is_newer && file.key_range.is_none()
            };
            if log.files_in(partition).all(|file| files.contains(file) || is_later(file)) {
                vanished.removals.push(Removal { partition: partition.clone(), vanished: Some(files.clone()) });
            } else {
                vanished.withheld_reason =
                    Some(format!("the partition {partition} has lost some of its files, but not all"));
            }
        }
        vanished
    }
}
