//! SQL over the lake. A pipeline is a schema, so tables are `pipeline.table`.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProvider, MemoryCatalogProvider, SchemaProvider, TableProvider};
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::SessionContext;
use object_store::path::Path;
use tidemark_schema::RAW;

use crate::contents::ALL_VERSIONS;
use crate::lake::has_log;
use crate::session::CATALOG;
use crate::transfer::concurrently;
use crate::{AsOf, Lake, LakeError, Log, Session};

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
        let session = self.session("", None)?;
        session.show_tables(as_of, self.tables().await?)?;
        prepare(&session.context);
        session.run(sql).await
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

impl Session {
    /// Shows these of the lake's [tables](Lake::tables), and returns their full names. The others do not exist, by any name.
    pub fn show_tables(
        &self,
        as_of: Option<AsOf>,
        tables: BTreeMap<String, Vec<String>>,
    ) -> Result<Vec<String>, DataFusionError> {
        let (catalog, mut shown) = (MemoryCatalogProvider::new(), Vec::new());
        for (pipeline, names) in tables {
            shown.extend(names.iter().map(|name| format!("{pipeline}.{name}")));
            if !names.is_empty() {
                let (lake, schema) = (self.lake.clone(), pipeline.clone());
                catalog.register_schema(&schema, Arc::new(Tables { lake, pipeline, names, as_of }))?;
            }
        }
        self.context.register_catalog(CATALOG, Arc::new(catalog));
        Ok(shown)
    }
}

/// An error in our words, with the tables that there are if it is about one that is not.
pub fn explain_among(error: &DataFusionError, tables: &[String]) -> String {
    let message = tidemark_expr::describe(error);
    let is_about_a_table =
        (message.contains("table") && message.contains("not found")) || message.contains("failed to resolve");
    if is_about_a_table { format!("{message}\n  tables: {}", tables.join(", ")) } else { message }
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
        let mut version = None;
        if let Some(as_of) = as_of.or(self.as_of) {
            let log = Log::load(self.lake.log_store(&self.pipeline, name), None).await?;
            version = Some(log.version_as_of(as_of, &format!("{}.{name}", self.pipeline)).await?);
        }
        self.lake.provider([&self.pipeline, name], version, wants_all).await.map(Some)
    }
}
