//! Takes SQL over the lake, and gives its rows. A pipeline is a schema, so tables are `pipeline.table`.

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

    /// Like [`query`](Self::query), in a session to which `prepare` has added functions. `as_of` applies to the tables
    /// whose names give no version, as `"table@12"` does.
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
            // A folder whose log cannot be listed counts as a table: a query on it says why it fails, and others go on.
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
    /// Makes `tables`, some or all of the lake's [tables](Lake::tables), the only ones that queries can see. Returns
    /// their names as `pipeline.table`. `as_of` is as for [`Lake::query_with`].
    pub fn show_tables(
        &self,
        as_of: Option<AsOf>,
        tables: BTreeMap<String, Vec<String>>,
    ) -> Result<Vec<String>, DataFusionError> {
        let catalog = MemoryCatalogProvider::new();
        let mut shown = Vec::new();
        for (pipeline, names) in tables {
            shown.extend(names.iter().map(|name| format!("{pipeline}.{name}")));
            if !names.is_empty() {
                let schema = PipelineSchema { lake: self.lake.clone(), pipeline: pipeline.clone(), names, as_of };
                catalog.register_schema(&pipeline, Arc::new(schema))?;
            }
        }
        self.context.register_catalog(CATALOG, Arc::new(catalog));
        Ok(shown)
    }
}

/// Describes an error for the user. If the error is about an unknown table, the description lists `tables`.
pub fn explain_with_tables(error: &DataFusionError, tables: &[String]) -> String {
    let message = tidemark_expr::describe(error);
    let is_about_a_table =
        (message.contains("table") && message.contains("not found")) || message.contains("failed to resolve");
    if is_about_a_table { format!("{message}\n  tables: {}", tables.join(", ")) } else { message }
}

/// The tables of one pipeline, as an SQL schema.
///
/// A name from a query becomes part of a path only once it has been found in `names`, so `../other` reads nothing.
#[derive(Debug)]
struct PipelineSchema {
    lake: Lake,
    pipeline: String,
    /// The tables that the query may see.
    names: Vec<String>,
    /// For the tables whose names give no version. `None` is the latest.
    as_of: Option<AsOf>,
}

/// A table as a query names it: `name`, `name$versions`, or either of them followed by `@12`.
struct TableName<'a> {
    name: &'a str,
    all_versions: bool,
    /// What follows the `@`.
    as_of: Option<&'a str>,
}

impl<'a> TableName<'a> {
    fn parse(text: &'a str) -> Self {
        let (name, as_of) = match text.split_once('@') {
            Some((name, as_of)) => (name, Some(as_of)),
            None => (text, None),
        };
        let all_versions = name.ends_with(ALL_VERSIONS);
        Self { name: name.strip_suffix(ALL_VERSIONS).unwrap_or(name), all_versions, as_of }
    }
}

#[async_trait]
impl SchemaProvider for PipelineSchema {
    fn table_names(&self) -> Vec<String> {
        self.names.clone()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.names.iter().any(|known| known == TableName::parse(name).name)
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>, DataFusionError> {
        if !self.table_exist(name) {
            return Ok(None);
        }
        let TableName { name, all_versions, as_of } = TableName::parse(name);
        let invalid = |hint: &str| DataFusionError::Plan(format!("after `@`, {hint}"));
        let as_of = match as_of {
            Some(text) => Some(text.parse::<AsOf>().map_err(invalid)?),
            None => self.as_of,
        };
        let mut version = None;
        if let Some(as_of) = as_of {
            let log = Log::load(self.lake.log_store(&self.pipeline, name), None).await?;
            version = Some(log.version_as_of(as_of, &format!("{}.{name}", self.pipeline)).await?);
        }
        self.lake.provider(&self.pipeline, name, version, all_versions).await.map(Some)
    }
}
