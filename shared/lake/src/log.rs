//! A table's Delta log, followed one commit at a time.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use deltalake::kernel::{Action, Metadata};
use deltalake::logstore::{LogStoreRef, commit_uri_from_version, get_actions};
use deltalake::table::state::DeltaTableState;
use object_store::ObjectStoreExt;
use serde::Deserialize;

use crate::{LakeError, layout};

/// Old commits are cleaned away after 30 days, and a reader that had fallen behind them would see no news, ever.
const RELOAD_EVERY: Duration = Duration::from_secs(3600);
pub(crate) const NOTE: &str = "tidemark";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DataFile {
    /// Relative to the table's folder.
    pub path: String,
    /// The partition column's value; empty if the table has none.
    pub partition: String,
    pub bytes: i64,
    pub rows: i64,
    /// The greatest `_offset` in the file, if it has that column.
    pub last_offset: Option<i64>,
}

/// The files of a table as of some version. Catching up costs what changed, not what there is.
pub struct Log {
    pub(crate) store: LogStoreRef,
    pub(crate) metadata: Metadata,
    /// The table when it was last loaded whole.
    base: DeltaTableState,
    loaded: Instant,
    version: u64,
    /// Identifies the log entry of that version.
    tip: Option<String>,
    files: BTreeMap<String, DataFile>,
    /// Application transactions: those committed since `base`, and those that have been looked up in it.
    marks: HashMap<String, Option<i64>>,
}

impl DataFile {
    fn new(path: String, partition: Option<String>, bytes: i64, stats: Option<&str>) -> Self {
        #[derive(Default, Deserialize)]
        #[serde(default, rename_all = "camelCase")]
        struct Stats {
            num_records: i64,
            max_values: Greatest,
        }
        #[derive(Default, Deserialize)]
        struct Greatest {
            _offset: Option<i64>,
        }
        let stats: Stats = stats.and_then(|stats| serde_json::from_str(stats).ok()).unwrap_or_default();
        Self {
            path,
            partition: partition.unwrap_or_default(),
            bytes,
            rows: stats.num_records,
            last_offset: stats.max_values._offset,
        }
    }
}

impl Log {
    pub(crate) async fn load(store: LogStoreRef, version: Option<u64>) -> Result<Self, LakeError> {
        let base = DeltaTableState::try_new(store.as_ref(), version).await?;
        let files = base.log_data().into_iter().map(|file| {
            let partition = file.partition_values_map().into_values().next().flatten();
            (
                file.path().into_owned(),
                DataFile::new(file.path().into_owned(), partition, file.size(), file.stats().as_deref()),
            )
        });
        let (files, version, metadata) = (files.collect(), base.version(), base.metadata().clone());
        let tip = entry_tag(&store, version).await?;
        Ok(Self { store, metadata, base, loaded: Instant::now(), version, tip, files, marks: HashMap::new() })
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn files(&self) -> impl Iterator<Item = &DataFile> {
        self.files.values()
    }

    /// In the order in which they were committed.
    pub fn files_in(&self, partition: &str) -> impl Iterator<Item = &DataFile> {
        let prefix = layout::prefix(self.partition_column(), partition);
        self.files.range(prefix..).map(|(_, file)| file).take_while(move |file| file.partition == partition)
    }

    /// The files that each commit added, oldest first. Within a partition of the topic, a later commit has later rows.
    pub fn files_by_commit(&self) -> Vec<Vec<DataFile>> {
        let version = |file: &DataFile| layout::origin_of(&file.path);
        let mut files: Vec<_> = self.files().cloned().collect();
        files.sort_by_cached_key(version);
        files.chunk_by(|one, next| version(one) == version(next)).map(Vec::from).collect()
    }

    /// Files, rows and bytes.
    pub fn size_of(&self, partition: &str) -> (i64, i64, i64) {
        self.files_in(partition)
            .fold((0, 0, 0), |(files, rows, bytes), file| (files + 1, rows + file.rows, bytes + file.bytes))
    }

    pub(crate) fn has_file(&self, path: &str) -> bool {
        self.files.contains_key(path)
    }

    pub(crate) fn property(&self, key: &str) -> Option<&str> {
        self.metadata.configuration().get(key).map(String::as_str)
    }

    pub(crate) fn partition_column(&self) -> Option<&str> {
        self.metadata.partition_columns().first().map(String::as_str)
    }

    /// The number last committed under `name`, as of this version.
    pub async fn mark(&mut self, name: &str) -> Result<Option<i64>, LakeError> {
        if let Some(&known) = self.marks.get(name) {
            return Ok(known);
        }
        let stored = self.base.transaction_version(self.store.as_ref(), name).await?;
        self.marks.insert(name.to_owned(), stored);
        Ok(stored)
    }

    /// The note of the latest commit.
    pub async fn note(&self) -> Result<Option<serde_json::Value>, LakeError> {
        let mut actions = self.actions(self.version).await?.into_iter().flatten();
        Ok(actions.find_map(
            |action| if let Action::CommitInfo(mut commit) = action { commit.info.remove(NOTE) } else { None },
        ))
    }

    /// Catches up, and returns the partitions that changed.
    pub async fn refresh(&mut self) -> Result<BTreeSet<String>, LakeError> {
        if self.loaded.elapsed() >= RELOAD_EVERY {
            let newer = Self::load(self.store.clone(), None).await?;
            let older = std::mem::replace(self, newer);
            let gone = older.files().filter(|file| !self.has_file(&file.path));
            let new = self.files().filter(|file| !older.has_file(&file.path));
            return Ok(gone.chain(new).map(|file| file.partition.clone()).collect());
        }
        // In a folder that was deleted or replaced, our next version would be the only one, or somebody else's.
        if self.tip.is_none() || entry_tag(&self.store, self.version).await? != self.tip {
            return Err(LakeError::LogReplaced { table: self.store.root_url().path().to_owned() });
        }
        let mut changed = BTreeSet::new();
        while let Some(actions) = self.actions(self.version + 1).await? {
            changed.extend(actions.into_iter().filter_map(|action| self.apply(action)));
            self.version += 1;
            self.tip = entry_tag(&self.store, self.version).await?;
        }
        Ok(changed)
    }

    async fn actions(&self, version: u64) -> Result<Option<Vec<Action>>, LakeError> {
        let entry = self.store.read_commit_entry(version).await?;
        Ok(entry.map(|entry| get_actions(version, &entry)).transpose()?)
    }

    /// Returns the partition that the action changes.
    fn apply(&mut self, action: Action) -> Option<String> {
        match action {
            Action::Add(add) => {
                let partition = add.partition_values.into_values().next().flatten().unwrap_or_default();
                let file = DataFile::new(add.path.clone(), Some(partition.clone()), add.size, add.stats.as_deref());
                self.files.insert(add.path, file);
                Some(partition)
            }
            Action::Metadata(metadata) => {
                self.metadata = metadata;
                None
            }
            Action::Remove(remove) => self.files.remove(&remove.path).map(|file| file.partition),
            Action::Txn(transaction) => {
                self.marks.insert(transaction.app_id, Some(transaction.version));
                None
            }
            _ => None,
        }
    }
}

async fn entry_tag(log: &LogStoreRef, version: u64) -> Result<Option<String>, LakeError> {
    match log.object_store(None).head(&commit_uri_from_version(Some(version))).await {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        found => Ok(found?.e_tag),
    }
}
