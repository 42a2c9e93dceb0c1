use std::path::{Path, PathBuf};
use std::sync::Arc;

use deltalake::logstore::LogStoreRef;
use deltalake::operations::create::CreateBuilder;
use deltalake::protocol::SaveMode;
use deltalake::{DeltaTableBuilder, DeltaTableError};
use object_store::ObjectStore;
use tidemark_pipeline::{Change, Kind, Outline, Table};
use url::Url;

use crate::local_store::{LocalStore, create_folder};
use crate::redefine::delta_schema;
use crate::{Commit, LakeError, Log, Mark, Writer};

const FORMAT_PROPERTY: &str = "tidemark.format";
const FORMAT: &str = "1";
pub(crate) const PRIMARY_KEY_PROPERTY: &str = "tidemark.primary_key";
pub(crate) const OUTLINE_PROPERTY: &str = "tidemark.outline";

/// A folder of pipelines, each a folder of tables.
#[derive(Clone, Debug)]
pub struct Lake {
    pub(crate) root: PathBuf,
    pub(crate) store: Arc<dyn ObjectStore>,
}

impl Lake {
    /// `location` is a path or a `file://` URL. The folder is created if it is not there.
    pub fn open(location: &Path) -> Result<Self, LakeError> {
        let unusable = |cause: String| LakeError::Root { path: location.to_owned(), cause };
        let path = match location.to_str().filter(|text| text.contains("://")) {
            Some(url) => {
                Url::parse(url).ok().filter(|url| url.scheme() == "file").and_then(|url| url.to_file_path().ok())
            }
            None => Some(location.to_owned()),
        };
        let path = path.ok_or_else(|| unusable("only a local folder or a file:// URL is supported".to_owned()))?;
        let root = std::path::absolute(path).and_then(|path| create_folder(&path).and_then(|()| path.canonicalize()));
        Ok(Self { root: root.map_err(|error| unusable(error.to_string()))?, store: Arc::new(LocalStore::default()) })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn folder(&self, table: &Table) -> PathBuf {
        self.root.join(&table.namespace).join(&table.name)
    }

    /// A table's log, for reading. `None` if nothing has created the table yet.
    pub async fn log(&self, table: &Table) -> Result<Option<Log>, LakeError> {
        self.log_at(table, None).await
    }

    /// The same as of a version, if one is given.
    pub async fn log_at(&self, table: &Table, version: Option<u64>) -> Result<Option<Log>, LakeError> {
        let folder = self.folder(table);
        if !has_log(&folder) {
            return Ok(None);
        }
        Ok(Some(Log::load(self.log_store(&folder)?, version).await?))
    }

    /// Creates the table if it is not there, adds and widens columns if it is, and refuses any other change.
    pub async fn writer(&self, table: &Arc<Table>) -> Result<Writer, LakeError> {
        let mut writer = self.open_table(table).await?;
        let (stored, change) = compare(table, &writer.log)?;
        if change != Change::None {
            writer.widen(stored.is_retyped_in(&table.outline())).await?;
        }
        Ok(writer)
    }

    /// What a [`writer`](Self::writer) would change, or why it would refuse.
    pub async fn check(&self, table: &Table) -> Result<Change, LakeError> {
        self.log(table).await?.map_or(Ok(Change::None), |log| compare(table, &log).map(|(_, change)| change))
    }

    /// Leaves the table empty and as `table` has it, whatever it was.
    pub async fn replace(&self, table: &Arc<Table>, marks: Vec<Mark>) -> Result<(), LakeError> {
        self.open_table(table).await?.replace(Commit { marks, ..Commit::default() }).await
    }

    async fn open_table(&self, table: &Arc<Table>) -> Result<Writer, LakeError> {
        let folder = self.folder(table);
        if !has_log(&folder) {
            self.create(table, &folder).await?;
        }
        let log = Log::load(self.log_store(&folder)?, None).await?;
        check_format(table, &log).map(|()| Writer::new(Arc::clone(table), log))
    }

    async fn create(&self, table: &Table, folder: &Path) -> Result<(), LakeError> {
        // Under a new log those files would be nobody's, and the first sweep would take them away.
        if names_in(folder).iter().any(|name| name.contains('=') || name.ends_with(".parquet")) && !has_log(folder) {
            return Err(LakeError::LogMissing { table: table.to_string() });
        }
        create_folder(folder).map_err(|error| LakeError::Root { path: folder.to_owned(), cause: error.to_string() })?;
        let properties = [
            (FORMAT_PROPERTY, FORMAT.to_owned()),
            (OUTLINE_PROPERTY, serde_json::json!(table.outline()).to_string()),
            // Checkpoints list removed files for this long, and ours are gone within the hour.
            ("delta.deletedFileRetentionDuration", "interval 1 hours".to_owned()),
        ];
        let primary_key = table.has_primary_key.then(|| (PRIMARY_KEY_PROPERTY, table.key.join(",")));
        let created = CreateBuilder::new()
            .with_log_store(self.log_store(folder)?)
            .with_table_name(table.to_string())
            .with_columns(delta_schema(table)?.fields().cloned())
            .with_partition_columns(table.partitioning.iter().map(|partitioning| &partitioning.name))
            .with_configuration(properties.into_iter().chain(primary_key).map(|(key, value)| (key, Some(value))))
            .with_raise_if_key_not_exists(false)
            .with_save_mode(SaveMode::Ignore)
            .with_commit_properties(deltalake::kernel::transaction::CommitProperties::default().with_max_retries(0));
        match created.await {
            // If it is there all the same, another copy was quicker.
            Err(error) if !has_log(folder) => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn log_store(&self, folder: &Path) -> Result<LogStoreRef, DeltaTableError> {
        let url = Url::from_directory_path(folder);
        let url = url.map_err(|()| DeltaTableError::InvalidTableLocation(folder.display().to_string()))?;
        DeltaTableBuilder::from_url(url.clone())?.with_storage_backend(Arc::clone(&self.store), url).build_storage()
    }
}

fn check_format(table: &Table, log: &Log) -> Result<(), LakeError> {
    match log.property(FORMAT_PROPERTY) {
        Some(FORMAT) => Ok(()),
        found => {
            Err(LakeError::Format { table: table.to_string(), found: found.unwrap_or("of another program").to_owned() })
        }
    }
}

/// What the log says the table is, and what `table` changes in that.
fn compare(table: &Table, log: &Log) -> Result<(Outline, Change), LakeError> {
    check_format(table, log)?;
    let changed = |difference| match table.kind {
        Kind::Window => LakeError::WindowChanged { window: table.to_string(), difference },
        _ => LakeError::Changed { table: table.to_string(), difference },
    };
    let stored: Outline = serde_json::from_str(log.property(OUTLINE_PROPERTY).unwrap_or_default())
        .map_err(|_| changed("its log does not say what it was".to_owned()))?;
    let change = stored.change_to(&table.outline()).map_err(changed)?;
    Ok((stored, change))
}

pub(crate) fn has_log(table: &Path) -> bool {
    let entries = std::fs::read_dir(table.join("_delta_log")).into_iter().flatten().flatten();
    entries.into_iter().any(|entry| entry.path().extension().is_some_and(|extension| extension == "json"))
}

/// Sorted; empty if the folder cannot be read.
pub(crate) fn names_in(folder: &Path) -> Vec<String> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    names
}
