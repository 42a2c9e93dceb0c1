//! A table's Delta log, followed one commit at a time.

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

/// Old commits are cleaned away after 30 days, and a reader that had fallen behind them would see no news, ever.
const RELOAD_EVERY: Duration = Duration::from_secs(3600);

/// The files of a table as of some version. Catching up costs what changed, not what there is.
pub struct Log {
    pub(crate) store: LogStoreRef,
    pub(crate) metadata: Metadata,
    drops: Arc<Drops>,
    /// The table when it was last loaded whole.
    pub(crate) base: DeltaTableState,
    loaded: Instant,
    version: u64,
    /// Identifies the log entry of that version.
    tip: Option<String>,
    files: BTreeMap<String, DataFile>,
    /// Their paths, each after its partition. Other engines name their files as they like.
    by_partition: BTreeSet<(String, String)>,
    /// Their paths, each after the version that first brought its rows.
    order: BTreeSet<(Option<u64>, String)>,
    partitions: BTreeMap<String, Size>,
    size: Size,
    /// The partitions that have changed since somebody last asked.
    changed: BTreeSet<String>,
    /// Application transactions: those committed since `base`, and those that have been looked up in it.
    marks: HashMap<String, Option<i64>>,
    /// Whether another engine has taken files out since somebody last asked.
    has_outside_removals: bool,
}

impl Log {
    pub(crate) async fn load(store: LogStoreRef, version: Option<u64>) -> Result<Self, LakeError> {
        let base = DeltaTableState::try_new(store.as_ref(), version).await?;
        protocol::check(base.protocol(), &store)?;
        let file = |file: LogicalFileView| {
            let partition = file.partition_values_map().into_values().next().flatten();
            DataFile::new(file.path().into_owned(), partition, file.size(), file.modification_time(), file.stats())
        };
        let stored: Vec<_> = base.log_data().into_iter().map(file).collect();
        let mut log = Self {
            metadata: base.metadata().clone(),
            drops: drops_in(base.metadata(), &store)?,
            loaded: Instant::now(),
            version: base.version(),
            tip: entry_tag(&store, base.version()).await?,
            files: BTreeMap::new(),
            by_partition: BTreeSet::new(),
            order: BTreeSet::new(),
            partitions: BTreeMap::new(),
            size: Size::default(),
            changed: BTreeSet::new(),
            marks: HashMap::new(),
            has_outside_removals: false,
            store,
            base,
        };
        stored.into_iter().for_each(|file| log.insert(file));
        Ok(log)
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Tells the table from an earlier one in the same folder.
    pub fn id(&self) -> &str {
        self.metadata.id()
    }

    /// The latest version that changed the rows, which compaction does not. 0 if it has never had any.
    pub async fn data_version(&self) -> Result<u64, LakeError> {
        let changes_rows = |action: &Action| match action {
            Action::Add(add) => add.data_change,
            Action::Remove(remove) => remove.data_change,
            _ => false,
        };
        for version in (1..=self.version).rev() {
            if self.actions(version).await?.is_none_or(|actions| actions.iter().any(changes_rows)) {
                return Ok(version);
            }
        }
        Ok(0)
    }

    pub fn files(&self) -> impl Iterator<Item = &DataFile> {
        self.files.values()
    }

    /// Ours come in the order in which they were committed.
    pub fn files_in(&self, partition: &str) -> impl Iterator<Item = &DataFile> {
        let paths = self.by_partition.range((partition.to_owned(), String::new())..);
        paths.take_while(move |(own, _)| own == partition).filter_map(|(_, path)| self.files.get(path))
    }

    /// The files that each of some commits added, oldest first. Within a partition of the topic, a later commit has later
    /// rows. Files of unknown origin count as version 0's.
    pub(crate) fn commits(&self, versions: RangeInclusive<u64>) -> Vec<Vec<&DataFile>> {
        let first = (Some(*versions.start()).filter(|first| *first > 0), String::new());
        let files = self.order.range(first..).take_while(|(origin, _)| *origin <= Some(*versions.end()));
        let files: Vec<_> = files.filter_map(|(origin, path)| Some((origin, self.files.get(path)?))).collect();
        files.chunk_by(|one, next| one.0 == next.0).map(|files| files.iter().map(|(_, file)| *file).collect()).collect()
    }

    /// Those that have files, oldest first.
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

    /// Whether the next [`take_changed`](Self::take_changed) will have it.
    pub fn has_changed(&self, partition: &str) -> bool {
        self.changed.contains(partition)
    }

    /// The partitions that have changed since the last call. The first has them all.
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

    /// The number last committed under `name`, as of this version.
    pub async fn app_version(&mut self, name: &str) -> Result<Option<i64>, LakeError> {
        if let Some(&known) = self.marks.get(name) {
            return Ok(known);
        }
        let stored = self.base.transaction_version(self.store.as_ref(), name).await?;
        self.marks.insert(name.to_owned(), stored);
        Ok(stored)
    }

    /// The note of our latest commit. Other engines commit without one, and are passed over.
    pub async fn note(&self) -> Result<Option<serde_json::Value>, LakeError> {
        for version in (1..=self.version).rev() {
            let Some(actions) = self.actions(version).await? else { break };
            if is_ours(&actions, version) {
                return Ok(note_in(actions));
            }
        }
        Ok(None)
    }

    pub async fn note_of(&self, version: u64) -> Result<Option<serde_json::Value>, LakeError> {
        Ok(self.actions(version).await?.and_then(note_in))
    }

    /// Whether another engine has taken files out of the table since the last call. It leaves them in their folders.
    pub fn take_outside_removals(&mut self) -> bool {
        std::mem::take(&mut self.has_outside_removals)
    }

    pub async fn refresh(&mut self) -> Result<(), LakeError> {
        if self.loaded.elapsed() >= RELOAD_EVERY {
            return self.reload().await;
        }
        // In a folder that was deleted or replaced, our next version would be the only one, or somebody else's.
        if self.tip.is_none() || entry_tag(&self.store, self.version).await? != self.tip {
            return Err(LakeError::LogReplaced { table: self.store.root_url().path().to_owned() });
        }
        while let Some(actions) = self.actions(self.version + 1).await? {
            // Only the latest protocol counts, since a later commit may have taken this one back.
            if actions.iter().any(|action| matches!(action, Action::Protocol(_))) {
                return self.reload().await;
            }
            let removes = actions.iter().any(|action| matches!(action, Action::Remove(_)));
            self.has_outside_removals |= removes && !is_ours(&actions, self.version + 1);
            let tip = entry_tag(&self.store, self.version + 1).await?;
            actions.into_iter().try_for_each(|action| self.apply(action))?;
            (self.version, self.tip) = (self.version + 1, tip);
        }
        Ok(())
    }

    /// Reads the log as a new reader would.
    pub(crate) async fn reload(&mut self) -> Result<(), LakeError> {
        let newer = Self::load(self.store.clone(), None).await?;
        let mut older = std::mem::replace(self, newer);
        let mut changed = older.take_changed();
        let gone = older.files().filter(|file| !self.has_file(&file.path));
        changed
            .extend(gone.chain(self.files().filter(|file| !older.has_file(&file.path))).map(|it| it.partition.clone()));
        self.changed = changed;
        Ok(())
    }

    pub(crate) async fn actions(&self, version: u64) -> Result<Option<Vec<Action>>, LakeError> {
        let entry = self.store.read_commit_entry(version).await?;
        Ok(entry.map(|entry| get_actions(version, &entry)).transpose()?)
    }

    fn apply(&mut self, action: Action) -> Result<(), LakeError> {
        match action {
            Action::Add(add) => {
                let partition = add.partition_values.into_values().next().flatten();
                self.insert(DataFile::new(add.path, partition, add.size, add.modification_time, add.stats));
            }
            Action::Metadata(metadata) => (self.drops, self.metadata) = (drops_in(&metadata, &self.store)?, metadata),
            Action::Remove(remove) => self.remove(&remove.path),
            Action::Txn(transaction) => drop(self.marks.insert(transaction.app_id, Some(transaction.version))),
            _ => {}
        }
        Ok(())
    }

    fn insert(&mut self, file: DataFile) {
        self.remove(&file.path);
        self.count(1, &file);
        self.by_partition.insert((file.partition.clone(), file.path.clone()));
        self.order.insert((layout::origin_of(&file.path), file.path.clone()));
        self.files.insert(file.path.clone(), file);
    }

    fn remove(&mut self, path: &str) {
        let Some(file) = self.files.remove(path) else { return };
        self.count(-1, &file);
        self.by_partition.remove(&(file.partition, file.path.clone()));
        self.order.remove(&(layout::origin_of(path), file.path));
    }

    fn count(&mut self, times: i64, file: &DataFile) {
        self.size = self.size.plus(times, file);
        match self.size_of(&file.partition).plus(times, file) {
            Size { files: 0, .. } => self.partitions.remove(&file.partition),
            size => self.partitions.insert(file.partition.clone(), size),
        };
        self.changed.insert(file.partition.clone());
    }
}

/// A commit of ours has a note, moves a position, or adds a file that is named for it. The few that do none of these have
/// no note to pass on either.
fn is_ours(actions: &[Action], version: u64) -> bool {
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
    let drops = metadata.configuration().get(DROPS_PROPERTY).map(|drops| serde_json::from_str(drops)).transpose();
    let unknown =
        |_| LakeError::Format { table: log.root_url().path().to_owned(), found: "of unknown drops".to_owned() };
    Ok(Arc::new(drops.map_err(unknown)?.unwrap_or_default()))
}

async fn entry_tag(log: &LogStoreRef, version: u64) -> Result<Option<String>, LakeError> {
    match log.object_store(None).head(&commit_uri_from_version(Some(version))).await {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        found => Ok(found.map(|it| Some(it.e_tag.unwrap_or_else(|| format!("{} {}", it.last_modified, it.size))))?),
    }
}
