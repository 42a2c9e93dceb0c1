//! Noticing that somebody has removed a partition's folder, and telling that from an accident.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use futures::TryStreamExt;
use object_store::ObjectStoreExt;

use crate::{DataFile, LakeError, Log, Removal, Size, layout};

/// More than this many at once, if they are also over half the table, look like an accident.
const MOST_AT_ONCE: usize = 3;

#[derive(Default)]
pub struct DeletionDetector {
    /// The log's version at the last look.
    version: Option<u64>,
    /// By partition: the files that were missing then, and the version at which none was, if we have seen that.
    missing: BTreeMap<String, (Vec<DataFile>, Option<u64>)>,
    /// Those that vanished among too many. That stays so, however the table grows and whichever of the others return.
    together: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub struct Vanished {
    pub removals: Vec<Removal>,
    /// Why files that are missing are not among those.
    pub held: Option<String>,
}

impl DeletionDetector {
    /// `None` while files are vanishing: only what is the same on two looks counts. After an error nothing is known.
    pub async fn look(&mut self, log: &mut Log) -> Result<Option<Vanished>, LakeError> {
        let before =
            Self { version: self.version.take(), missing: std::mem::take(&mut self.missing), ..Self::default() };
        log.refresh().await?;
        let (version, expected) = (log.version(), Vec::from_iter(log.files().cloned()));
        let store = log.store.object_store(None);
        let listed: HashSet<_> = store.list(None).map_ok(|file| file.location.to_string()).try_collect().await?;
        log.refresh().await?;
        self.version = Some(version);
        for file in expected.into_iter().filter(|file| !listed.contains(&file.path) && log.has_file(&file.path)) {
            let whole_at = before.missing.get(&file.partition).map_or(before.version, |(_, whole_at)| *whole_at);
            self.missing.entry(file.partition.clone()).or_insert((Vec::new(), whole_at)).0.push(file);
        }
        self.together.retain(|partition| self.missing.contains_key(partition));
        if self.missing.is_empty() {
            return Ok(Some(Vanished::default()));
        }
        if self.missing != before.missing {
            return Ok(None);
        }
        // What we remember of the log says nothing of whether others can still read it.
        log.reload().await?;
        let vanished = self.judge(log);
        // A listing can leave out what it cannot enter.
        for file in vanished.removals.iter().flat_map(|removal| removal.vanished.iter().flatten()) {
            match store.head(&file.path.as_str().into()).await {
                Err(object_store::Error::NotFound { .. }) => {}
                found => return found.map(|_| None).map_err(Into::into),
            }
        }
        Ok(Some(vanished))
    }

    fn judge(&mut self, log: &Log) -> Vanished {
        let (count, all) = (self.missing.len(), log.partitions().len());
        let rows = Size::of(self.missing.values().flat_map(|(files, _)| files)).rows;
        if count > MOST_AT_ONCE && (2 * count > all || 2 * rows > log.size().rows) {
            self.together.extend(self.missing.keys().cloned());
        }
        if !self.together.is_empty() {
            let held = format!("{count} of its {all} partitions have vanished together");
            return Vanished { removals: Vec::new(), held: Some(held) };
        }
        let mut vanished = Vanished::default();
        for (partition, (files, whole_at)) in &self.missing {
            // A live writer makes the folder anew. Any other file that is still there shows that it was never gone.
            let last = files.iter().map(|file| layout::origin_of(&file.path)).max().flatten();
            let is_later = |file: &DataFile| whole_at.is_some() && layout::origin_of(&file.path) > last.max(*whole_at);
            if log.files_in(partition).all(|file| files.contains(file) || is_later(file)) {
                vanished.removals.push(Removal { partition: partition.clone(), vanished: Some(files.clone()) });
            } else {
                vanished.held = Some(format!("the partition {partition} has lost some of its files, but not all"));
            }
        }
        vanished
    }
}
