//! Follows a table's Delta log one commit at a time, and gives the table's files and sizes, and what Tidemark keeps
//! beside them.
//!
//! A *partition* here is a folder of the table, such as one day's, and not a partition of a topic. The *drops* are the
//! record of the partitions that were removed permanently. An *application transaction* is Delta's term for a named
//! number that commits with the files, such as an offset. A *note* is JSON that a writer attaches to its commit.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use deltalake::kernel::{Action, LogicalFileView, Metadata};
use deltalake::logstore::{LogStoreRef, commit_uri_from_version, get_actions};
use deltalake::table::state::DeltaTableState;
use object_store::ObjectStoreExt;
use tidemark_schema::Drops;

use crate::properties::{DROPS_PROPERTY, NOTE, POSITION_PREFIX};
use crate::{DataFile, LakeError, Size, layout, protocol};

/// How often the log is read whole again. Old entries are deleted after 30 days, and a reader that waited for a deleted
/// entry would take the table to be unchanged for ever.
const RELOAD_INTERVAL: Duration = Duration::from_secs(3600);

/// The files of a table as of some version. Catching up costs what changed, not what there is.
pub struct Log {
    pub(crate) store: LogStoreRef,
    /// The table's schema and properties as of `version`.
    pub(crate) metadata: Metadata,
    /// Parsed from a property in `metadata`.
    drops: Arc<Drops>,
    /// The table when it was last loaded whole.
    pub(crate) base: DeltaTableState,
    /// When `base` was loaded.
    loaded_at: Instant,
    /// The last commit that has been applied.
    version: u64,
    /// Identifies the log entry of `version`, so that a replaced log is noticed.
    version_tag: Option<String>,
    /// The table's files, by path.
    files: BTreeMap<String, DataFile>,
    /// An index of `files`: each file's partition, then its path. The path alone would not do, because another engine
    /// need not put a file in its partition's folder.
    by_partition: BTreeSet<(String, String)>,
    /// An index of `files`: each file's *origin* (the version that first brought its rows), then its path.
    by_origin: BTreeSet<(Option<u64>, String)>,
    /// The size of each partition that has files.
    partitions: BTreeMap<String, Size>,
    /// The size of the whole table.
    size: Size,
    /// The partitions that have changed since the last `take_changed`.
    changed: BTreeSet<String>,
    /// Application transactions: those committed since `base`, and those that have been looked up in it.
    app_transactions: HashMap<String, Option<i64>>,
    /// Whether another engine may have taken files out since the last `take_outside_removals`.
    has_outside_removals: bool,
}

impl Log {
    /// Reads the table as of `version`, or else as of its latest commit.
    pub(crate) async fn load(store: LogStoreRef, version: Option<u64>) -> Result<Self, LakeError> {
        let base = DeltaTableState::try_new(store.as_ref(), version).await?;
        protocol::check(base.protocol(), &store)?;
        let to_data_file = |file: LogicalFileView| {
            let partition = file.partition_values_map().into_values().next().flatten();
            DataFile::new(file.path().into_owned(), partition, file.size(), file.modification_time(), file.stats())
        };
        let stored: Vec<_> = base.log_data().into_iter().map(to_data_file).collect();
        let mut log = Self {
            metadata: base.metadata().clone(),
            drops: drops_in(base.metadata(), &store)?,
            loaded_at: Instant::now(),
            version: base.version(),
            version_tag: entry_tag(&store, base.version()).await?,
            files: BTreeMap::new(),
            by_partition: BTreeSet::new(),
            by_origin: BTreeSet::new(),
            partitions: BTreeMap::new(),
            size: Size::default(),
            changed: BTreeSet::new(),
            app_transactions: HashMap::new(),
            has_outside_removals: false,
            store,
            base,
        };
        for file in stored {
            log.insert(file);
        }
        Ok(log)
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// The table's unique id, which tells it from an earlier one in the same folder.
    pub fn id(&self) -> &str {
        self.metadata.id()
    }

    /// The latest version that changed the rows, which compaction does not. 0 if the table has never had rows.
    pub async fn data_version(&self) -> Result<u64, LakeError> {
        let changes_rows = |action: &Action| match action {
            Action::Add(add) => add.data_change,
            Action::Remove(remove) => remove.data_change,
            _ => false,
        };
        for version in (1..=self.version).rev() {
            // An entry that has been cleaned away may have changed rows, so it counts as if it had.
            if self.actions(version).await?.is_none_or(|actions| actions.iter().any(changes_rows)) {
                return Ok(version);
            }
        }
        Ok(0)
    }

    pub fn files(&self) -> impl Iterator<Item = &DataFile> {
        self.files.values()
    }

    /// The files of a partition. Those that Tidemark wrote come in the order in which they were committed.
    pub fn files_in(&self, partition: &str) -> impl Iterator<Item = &DataFile> {
        let paths = self.by_partition.range((partition.to_owned(), String::new())..);
        paths.take_while(move |(found, _)| found == partition).filter_map(|(_, path)| self.files.get(path))
    }

    /// The table's files whose origin is in `versions`, in one group for each origin, oldest first. A copy thus stands
    /// where its rows were first committed. Within a partition of the topic, a later group has later rows. Files of
    /// unknown origin count as version 0's.
    pub(crate) fn commits(&self, versions: RangeInclusive<u64>) -> Vec<Vec<&DataFile>> {
        let first_origin = if *versions.start() == 0 { None } else { Some(*versions.start()) };
        let last_origin = Some(*versions.end());
        let paths = self.by_origin.range((first_origin, String::new())..);
        let paths = paths.take_while(|(origin, _)| *origin <= last_origin);
        let files: Vec<_> = paths.filter_map(|(origin, path)| Some((origin, self.files.get(path)?))).collect();
        let commits = files.chunk_by(|one, next| one.0 == next.0);
        commits.map(|files| files.iter().map(|(_, file)| *file).collect()).collect()
    }

    /// The partitions that have files, oldest first.
    pub fn partitions(&self) -> &BTreeMap<String, Size> {
        &self.partitions
    }

    pub fn size_of(&self, partition: &str) -> Size {
        self.partitions.get(partition).copied().unwrap_or_default()
    }

    pub fn size(&self) -> Size {
        self.size
    }

    pub fn drops(&self) -> &Arc<Drops> {
        &self.drops
    }

    /// Whether the next [`take_changed`](Self::take_changed) will return the partition.
    pub fn has_changed(&self, partition: &str) -> bool {
        self.changed.contains(partition)
    }

    /// The partitions that have changed since the last call. The first call returns them all.
    pub fn take_changed(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.changed)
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

    /// The value of the application transaction `name`, as of this version of the log.
    pub async fn app_version(&mut self, name: &str) -> Result<Option<i64>, LakeError> {
        if let Some(&known) = self.app_transactions.get(name) {
            return Ok(known);
        }
        let stored = self.base.transaction_version(self.store.as_ref(), name).await?;
        self.app_transactions.insert(name.to_owned(), stored);
        Ok(stored)
    }

    /// The note of Tidemark's latest commit, or `None` if that commit has none: earlier notes are not looked at. The
    /// commits of other engines are skipped.
    pub async fn note(&self) -> Result<Option<serde_json::Value>, LakeError> {
        for version in (1..=self.version).rev() {
            let Some(actions) = self.actions(version).await? else { break };
            if is_committed_by_tidemark(&actions, version) {
                return Ok(note_in(actions));
            }
        }
        Ok(None)
    }

    pub async fn note_of(&self, version: u64) -> Result<Option<serde_json::Value>, LakeError> {
        Ok(self.actions(version).await?.and_then(note_in))
    }

    /// Whether another engine has taken files out of the table since the last call. Such files stay in their folders.
    pub fn take_outside_removals(&mut self) -> bool {
        std::mem::take(&mut self.has_outside_removals)
    }

    /// Applies the commits that were made since this version.
    pub async fn refresh(&mut self) -> Result<(), LakeError> {
        if self.loaded_at.elapsed() >= RELOAD_INTERVAL {
            return self.reload().await;
        }
        // If the entry that we last read is gone or different, the folder has been deleted or replaced, and the next
        // entry there would not continue the table that we know.
        if self.version_tag.is_none() || entry_tag(&self.store, self.version).await? != self.version_tag {
            return Err(LakeError::LogReplaced { table: self.store.root_url().path().to_owned() });
        }
        while let Some(actions) = self.actions(self.version + 1).await? {
            // Another engine has changed the protocol. A reload checks only the latest one, so an upgrade that a later
            // commit has undone is no error.
            if actions.iter().any(|action| matches!(action, Action::Protocol(_))) {
                return self.reload().await;
            }
            let next_version = self.version + 1;
            let removes_files = actions.iter().any(|action| matches!(action, Action::Remove(_)));
            self.has_outside_removals |= removes_files && !is_committed_by_tidemark(&actions, next_version);
            let next_tag = entry_tag(&self.store, next_version).await?;
            for action in actions {
                self.apply(action)?;
            }
            self.version = next_version;
            self.version_tag = next_tag;
        }
        Ok(())
    }

    /// Reads the log as a new reader would.
    pub(crate) async fn reload(&mut self) -> Result<(), LakeError> {
        let newer = Self::load(self.store.clone(), None).await?;
        let mut older = std::mem::replace(self, newer);
        let mut changed = older.take_changed();
        let removed = older.files().filter(|file| !self.has_file(&file.path));
        let added = self.files().filter(|file| !older.has_file(&file.path));
        changed.extend(removed.chain(added).map(|file| file.partition.clone()));
        self.changed = changed;
        // The commits in between were not read, so any of their removals may be another engine's.
        self.has_outside_removals = older.has_outside_removals || older.files().any(|file| !self.has_file(&file.path));
        Ok(())
    }

    /// The actions of one commit. `None` if the log has no entry of that version.
    pub(crate) async fn actions(&self, version: u64) -> Result<Option<Vec<Action>>, LakeError> {
        let Some(entry) = self.store.read_commit_entry(version).await? else { return Ok(None) };
        Ok(Some(get_actions(version, &entry)?))
    }

    fn apply(&mut self, action: Action) -> Result<(), LakeError> {
        match action {
            Action::Add(add) => {
                let partition = add.partition_values.into_values().next().flatten();
                self.insert(DataFile::new(add.path, partition, add.size, add.modification_time, add.stats));
            }
            Action::Metadata(metadata) => {
                self.drops = drops_in(&metadata, &self.store)?;
                self.metadata = metadata;
            }
            Action::Remove(remove) => self.remove(&remove.path),
            Action::Txn(transaction) => {
                self.app_transactions.insert(transaction.app_id, Some(transaction.version));
            }
            _ => {}
        }
        Ok(())
    }

    fn insert(&mut self, file: DataFile) {
        self.remove(&file.path);
        self.update_sizes(1, &file);
        self.by_partition.insert((file.partition.clone(), file.path.clone()));
        self.by_origin.insert((layout::origin_of(&file.path), file.path.clone()));
        self.files.insert(file.path.clone(), file);
    }

    fn remove(&mut self, path: &str) {
        let Some(file) = self.files.remove(path) else { return };
        self.update_sizes(-1, &file);
        self.by_partition.remove(&(file.partition, file.path.clone()));
        self.by_origin.remove(&(layout::origin_of(path), file.path));
    }

    /// Accounts for a file that was added (`sign` is 1) or removed (`sign` is -1).
    fn update_sizes(&mut self, sign: i64, file: &DataFile) {
        self.size = self.size.plus(sign, file);
        match self.size_of(&file.partition).plus(sign, file) {
            Size { files: 0, .. } => self.partitions.remove(&file.partition),
            size => self.partitions.insert(file.partition.clone(), size),
        };
        self.changed.insert(file.partition.clone());
    }
}

/// Whether Tidemark made a commit: it has a note, moves a position, or adds a file that is named for its version. The
/// few commits of Tidemark's that do none of these, such as a drop in a table without notes, pass for another engine's.
/// They have no note, so [`Log::note`] misses none by skipping them.
fn is_committed_by_tidemark(actions: &[Action], version: u64) -> bool {
    actions.iter().any(|action| match action {
        Action::CommitInfo(commit) => commit.info.contains_key(NOTE),
        Action::Txn(transaction) => transaction.app_id.starts_with(POSITION_PREFIX),
        Action::Add(add) => layout::version_of(&add.path.as_str().into()) == Some(version),
        _ => false,
    })
}

fn note_in(actions: Vec<Action>) -> Option<serde_json::Value> {
    actions.into_iter().find_map(|action| match action {
        Action::CommitInfo(mut commit) => commit.info.remove(NOTE),
        _ => None,
    })
}

fn drops_in(metadata: &Metadata, log: &LogStoreRef) -> Result<Arc<Drops>, LakeError> {
    let Some(stored) = metadata.configuration().get(DROPS_PROPERTY) else { return Ok(Arc::default()) };
    let unknown =
        |_| LakeError::Format { table: log.root_url().path().to_owned(), found: "of unknown drops".to_owned() };
    let drops: Drops = serde_json::from_str(stored).map_err(unknown)?;
    Ok(Arc::new(drops))
}

/// Returns a text that changes if the log entry of `version` is replaced. `None` if there is no such entry.
async fn entry_tag(log: &LogStoreRef, version: u64) -> Result<Option<String>, LakeError> {
    match log.object_store(None).head(&commit_uri_from_version(Some(version))).await {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(error.into()),
        Ok(entry) => Ok(Some(entry.e_tag.unwrap_or_else(|| format!("{} {}", entry.last_modified, entry.size)))),
    }
}
