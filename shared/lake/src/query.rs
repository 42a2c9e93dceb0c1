//! SQL over the lake. A pipeline is a schema, so tables are `pipeline.table`.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProvider, MemoryCatalogProvider, SchemaProvider, TableProvider};
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::context::SQLOptions;
use datafusion::prelude::{SessionConfig, SessionContext};
use deltalake::DeltaTable;
use object_store::path::Path;
use tidemark_pipeline::{ALL_VERSIONS, RAW, quote};

use crate::lake::{PRIMARY_KEY_PROPERTY, has_log};
use crate::writer::concurrently;
use crate::{AsOf, Lake, LakeError, Log};

const CATALOG: &str = "lake";

impl Lake {
    /// Runs one read-only statement. Each table is read as of one version, taken when the statement is planned.
    pub async fn query(&self, sql: &str) -> Result<SendableRecordBatchStream, DataFusionError> {
        self.query_with(sql, None, |_| {}).await
    }

    /// The same in a session to which `prepare` has added functions. `as_of` is for the tables that are not named like
    /// `"table@12"`.
    pub async fn query_with(
        &self,
        sql: &str,
        as_of: Option<AsOf>,
        prepare: impl FnOnce(&SessionContext),
    ) -> Result<SendableRecordBatchStream, DataFusionError> {
        let config = SessionConfig::new().with_default_catalog_and_schema(CATALOG, "").with_information_schema(true);
        let (session, catalog) = (SessionContext::new_with_config(config), MemoryCatalogProvider::new());
        for (pipeline, names) in self.tables().await? {
            catalog
                .register_schema(&pipeline.clone(), Arc::new(Tables { lake: self.clone(), pipeline, names, as_of }))?;
        }
        session.register_object_store(&self.0.url, Arc::clone(&self.0.store));
        session.register_catalog(CATALOG, Arc::new(catalog));
        tidemark_sql::functions().for_each(|function| session.register_udf(function));
        prepare(&session);
        let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
        session.sql_with_options(sql, read_only).await?.execute_stream().await
    }

    /// The names of the tables, by pipeline.
    pub async fn tables(&self) -> Result<BTreeMap<String, Vec<String>>, LakeError> {
        let mut tables = BTreeMap::new();
        for pipeline in self.folders_in(&self.0.prefix).await?.into_iter().filter(|name| name != RAW) {
            let folders = self.folders_in(&self.0.prefix.clone().join(pipeline.as_str())).await?;
            // One whose log cannot be listed is named, so that a query on it says why it fails and others go on.
            let is_table = async |name: String| {
                Ok(has_log(&self.log_store(&pipeline, &name)).await.unwrap_or(true).then_some(name))
            };
            let names = concurrently(folders.into_iter().map(is_table)).await?;
            tables.insert(pipeline, names.into_iter().flatten().collect());
        }
        Ok(tables)
    }

    async fn folders_in(&self, folder: &Path) -> Result<Vec<String>, LakeError> {
        let folders = self.0.store.list_with_delimiter(Some(folder)).await?.common_prefixes;
        let mut names: Vec<_> = folders.iter().filter_map(|path| path.filename().map(str::to_owned)).collect();
        names.sort();
        Ok(names)
    }
}

impl From<LakeError> for DataFusionError {
    fn from(error: LakeError) -> Self {
        Self::Execution(error.to_string())
    }
}

/// Names from a query are only ever compared with a listing, never joined to a path unseen.
#[derive(Debug)]
struct Tables {
    lake: Lake,
    pipeline: String,
    names: Vec<String>,
    as_of: Option<AsOf>,
}

/// A table's name, whether all versions of its rows are meant, and what follows an `@`.
fn parse(name: &str) -> (&str, bool, Option<&str>) {
    let (name, as_of) = name.split_once('@').map_or((name, None), |(name, as_of)| (name, Some(as_of)));
    (name.strip_suffix(ALL_VERSIONS).unwrap_or(name), name.ends_with(ALL_VERSIONS), as_of)
}

#[async_trait]
impl SchemaProvider for Tables {
    fn table_names(&self) -> Vec<String> {
        self.names.clone()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.names.iter().any(|known| known == parse(name).0)
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>, DataFusionError> {
        if !self.table_exist(name) {
            return Ok(None);
        }
        let (name, wants_all, as_of) = parse(name);
        let as_of =
            as_of.map(str::parse).transpose().map_err(|hint| DataFusionError::Plan(format!("after `@`, {hint}")))?;
        let store = self.lake.log_store(&self.pipeline, name);
        let mut table = DeltaTable::new(Arc::clone(&store));
        match as_of.or(self.as_of) {
            Some(as_of) => {
                let log = Log::load(store, None).await?;
                table.load_version(log.version_as_of(as_of, &format!("{}.{name}", self.pipeline)).await?).await?;
            }
            None => table.load().await?,
        }
        let versions = table.table_provider().await?;
        Ok(Some(match table.snapshot()?.metadata().configuration().get(PRIMARY_KEY_PROPERTY) {
            Some(key) if !wants_all => newest(versions, key).await?,
            _ => versions,
        }))
    }
}

/// A view with only the row of each key that has the highest offset.
async fn newest(versions: Arc<dyn TableProvider>, key: &str) -> Result<Arc<dyn TableProvider>, DataFusionError> {
    let (session, key) = (SessionContext::new(), key.split(',').map(quote).collect::<Vec<_>>().join(", "));
    session.register_table("versions", versions)?;
    let ranked =
        format!("SELECT *, row_number() OVER (PARTITION BY {key} ORDER BY _offset DESC) AS _rank FROM versions");
    Ok(session.sql(&format!("SELECT * EXCEPT (_rank) FROM ({ranked}) WHERE _rank = 1")).await?.into_view())
}
