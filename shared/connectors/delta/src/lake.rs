//! Opens the lake at a folder or URL, and gives the log or a writer of each table. Writers create missing tables.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use deltalake::logstore::{LogStoreRef, StorageConfig, default_logstore};
use deltalake::operations::create::CreateBuilder;
use deltalake::protocol::SaveMode;
use futures::{TryStreamExt, future};
use object_store::prefix::PrefixStore;
use object_store::{ObjectStoreExt, PutMode, PutPayload};
use tidemark_schema::{SchemaChange, StoredSchema, Table, TableKind};
use url::Url;

use crate::location::{self, Location};
use crate::properties::{
    FORMAT, FORMAT_PROPERTY, PRIMARY_KEY_PROPERTY, SCHEMA_PROPERTY, delta_schema, history_properties,
};
use crate::{AppTransaction, Commit, LakeError, Log, Writer, layout};

/// A folder of pipelines, each a folder of tables.
#[derive(Clone, Debug)]
pub struct Lake(pub(crate) Location);

/// Shows the lake's folder, or its URL.
impl fmt::Display for Lake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.folder {
            Some(folder) => folder.display().fmt(f),
            None => f.write_str(self.0.url.as_str().trim_end_matches('/')),
        }
    }
}

impl Lake {
    /// `location` is a path or a URL. A local folder is created if it is not there.
    pub fn open(location: &Path) -> Result<Self, LakeError> {
        let unusable = |cause| LakeError::Root { location: location::redacted(location), cause };
        Location::open(location).map(Self).map_err(|cause| unusable(cause.to_string()))
    }

    /// Fails unless the store takes files, and refuses to create one twice. Every commit rests on that.
    pub async fn probe(&self) -> Result<(), LakeError> {
        let store = &self.0.store;
        let path = self.0.prefix.clone().join(format!("_probe-{}", uuid::Uuid::new_v4()));
        let unusable = |cause| LakeError::Root { location: self.to_string(), cause };
        let create = || store.put_opts(&path, PutPayload::from_static(b"probe"), PutMode::Create.into());
        create().await.map_err(|error| unusable(error.to_string()))?;
        let second_create = create().await;
        store.delete(&path).await.map_err(|error| unusable(error.to_string()))?;
        match second_create {
            Err(object_store::Error::AlreadyExists { .. }) => Ok(()),
            Err(error) => Err(unusable(error.to_string())),
            Ok(_) => Err(unusable("it ignores `If-None-Match`, so two writers could overwrite each other".to_owned())),
        }
    }

    /// The lake's folder. `None` if the lake is not in the file system.
    pub fn folder(&self) -> Option<&Path> {
        self.0.folder.as_deref()
    }

    /// The argument with which [`open`](Self::open) opens this lake again.
    pub fn location(&self) -> PathBuf {
        self.folder().map_or_else(|| self.to_string().into(), Path::to_owned)
    }

    /// A table's folder, or its URL.
    pub fn address(&self, table: &Table) -> String {
        format!("{self}/{}/{}", table.namespace, table.name)
    }

    /// A table's log, for reading. `None` if nothing has created the table yet.
    pub async fn log(&self, table: &Table) -> Result<Option<Log>, LakeError> {
        self.log_at(table, None).await
    }

    /// Opens the table's log into `log` if that is `None`, and otherwise reads its new commits. Returns the log, or
    /// `None` if nothing has created the table yet.
    pub async fn open_or_refresh<'a>(
        &self,
        table: &Table,
        log: &'a mut Option<Log>,
    ) -> Result<Option<&'a mut Log>, LakeError> {
        match log {
            Some(log) => log.refresh().await?,
            None => *log = self.log(table).await?,
        }
        Ok(log.as_mut())
    }

    /// A table's log as of `version`, or else the latest. `None` if nothing has created the table yet.
    pub async fn log_at(&self, table: &Table, version: Option<u64>) -> Result<Option<Log>, LakeError> {
        let store = self.log_store(&table.namespace, &table.name);
        Ok(if has_log(&store).await? { Some(Log::load(store, version).await?) } else { None })
    }

    /// A writer for compaction, drops and sweeps, which never creates the table or changes its definition. `None` until
    /// a [`writer`](Self::writer) has created the table and given it the definition in `table`.
    pub async fn maintenance_writer(&self, table: &Arc<Table>) -> Result<Option<Writer>, LakeError> {
        let Some(log) = self.log(table).await? else { return Ok(None) };
        let (_, change) = compare(table, &log)?;
        Ok((change == SchemaChange::None).then(|| self.new_writer(table, log)))
    }

    /// Creates the table if it is not there, adds and widens columns if it is, and refuses any other change.
    pub async fn writer(&self, table: &Arc<Table>) -> Result<Writer, LakeError> {
        let mut writer = self.open_table(table).await?;
        let (stored, change) = compare(table, &writer.log)?;
        if change != SchemaChange::None {
            writer.widen(stored.has_type_changes(&table.stored_schema())).await?;
        }
        writer.configure_history().await?;
        Ok(writer)
    }

    /// Returns what a [`writer`](Self::writer) would change, or why it would refuse.
    pub async fn check(&self, table: &Table) -> Result<SchemaChange, LakeError> {
        let Some(log) = self.log(table).await? else { return Ok(SchemaChange::None) };
        let (_, change) = compare(table, &log)?;
        Ok(change)
    }

    /// Empties the table and gives it the definition in `table`, whatever its definition was.
    pub async fn replace(&self, table: &Arc<Table>, app_transactions: Vec<AppTransaction>) -> Result<(), LakeError> {
        self.open_table(table).await?.replace(Commit { app_transactions, ..Commit::default() }).await
    }

    /// Creates the table if it is not there, and opens a writer without comparing the table's definition with the
    /// log's.
    pub(crate) async fn open_table(&self, table: &Arc<Table>) -> Result<Writer, LakeError> {
        let store = self.log_store(&table.namespace, &table.name);
        if !has_log(&store).await? {
            Self::create(table, &store).await?;
        }
        let log = Log::load(store, None).await?;
        check_format(table, &log)?;
        Ok(self.new_writer(table, log))
    }

    fn new_writer(&self, table: &Arc<Table>, log: Log) -> Writer {
        let folder = self.folder().map(|lake| lake.join(&table.namespace).join(&table.name));
        Writer::new(Arc::clone(table), log, folder)
    }

    async fn create(table: &Table, store: &LogStoreRef) -> Result<(), LakeError> {
        // A new log would not list the data files that are already there, and the first sweep would remove them. The
        // log is looked for again, because another process may just have created the table and written them.
        let mut data = store
            .object_store(None)
            .list(None)
            .try_filter(|file| future::ready(layout::is_data(file.location.as_ref())));
        if data.try_next().await?.is_some() && !has_log(store).await? {
            return Err(LakeError::LogMissing { table: table.to_string() });
        }
        let properties = [
            (FORMAT_PROPERTY, FORMAT.to_owned()),
            (SCHEMA_PROPERTY, serde_json::json!(table.stored_schema()).to_string()),
            // By default, engines keep statistics for only the first 32 columns. Files are chosen by those of `_offset`
            // and `_ingested_at`, which come after the user's columns.
            ("delta.dataSkippingNumIndexedCols", "-1".to_owned()),
        ];
        let primary_key = table.has_primary_key.then(|| (PRIMARY_KEY_PROPERTY, table.key.join(",")));
        let configuration = properties.into_iter().chain(primary_key).chain(history_properties(table));
        let created = CreateBuilder::new()
            .with_log_store(Arc::clone(store))
            .with_table_name(table.to_string())
            .with_columns(delta_schema(table)?.fields().cloned())
            .with_partition_columns(table.partitioning.iter().map(|partitioning| &partitioning.name))
            .with_configuration(configuration.map(|(key, value)| (key, Some(value))))
            .with_raise_if_key_not_exists(false)
            .with_save_mode(SaveMode::Ignore)
            .with_commit_properties(deltalake::kernel::transaction::CommitProperties::default().with_max_retries(0));
        match created.await {
            // If the log exists despite the error, another process created the table first.
            Err(error) if !has_log(store).await? => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn log_store(&self, pipeline: &str, table: &str) -> LogStoreRef {
        let Location { url, store, prefix, .. } = &self.0;
        let table_store = PrefixStore::new(Arc::clone(store), prefix.clone().join(pipeline).join(table));
        let url = table_url(url, pipeline, table);
        default_logstore(Arc::new(table_store), Arc::clone(store), &url, &StorageConfig::default())
    }
}

/// Returns the URL of a table's folder, ending in a slash.
fn table_url(lake: &Url, pipeline: &str, table: &str) -> Url {
    let mut url = lake.clone();
    if let Ok(mut path) = url.path_segments_mut() {
        path.pop_if_empty().extend([pipeline, table, ""]);
    }
    url
}

pub(crate) async fn has_log(table: &LogStoreRef) -> Result<bool, LakeError> {
    let entries = table.object_store(None).list(Some(&layout::LOG.into()));
    Ok(entries.try_any(|entry| future::ready(entry.location.extension() == Some("json"))).await?)
}

fn check_format(table: &Table, log: &Log) -> Result<(), LakeError> {
    match log.property(FORMAT_PROPERTY) {
        Some(FORMAT) => Ok(()),
        found => {
            Err(LakeError::Format { table: table.to_string(), found: found.unwrap_or("of another program").to_owned() })
        }
    }
}

/// Returns the table's definition as the log stores it, and how `table` differs from that.
fn compare(table: &Table, log: &Log) -> Result<(StoredSchema, SchemaChange), LakeError> {
    check_format(table, log)?;
    let changed = |difference| match table.kind {
        TableKind::Window => LakeError::WindowChanged { window: table.to_string(), difference },
        _ => LakeError::Changed { table: table.to_string(), difference },
    };
    let stored: StoredSchema = serde_json::from_str(log.property(SCHEMA_PROPERTY).unwrap_or_default())
        .map_err(|_| changed("its log does not say what it was".to_owned()))?;
    let change = stored.change_to(&table.stored_schema()).map_err(changed)?;
    Ok((stored, change))
}
