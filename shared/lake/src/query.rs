//! SQL over the lake. A pipeline is a schema, so tables are `pipeline.table`.

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProvider, SchemaProvider, TableProvider};
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::context::SQLOptions;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::prelude::{SessionConfig, SessionContext};
use deltalake::DeltaTable;
use tidemark_pipeline::{ALL_VERSIONS, quote};

use crate::Lake;
use crate::lake::{PRIMARY_KEY_PROPERTY, has_log, names_in};

const CATALOG: &str = "lake";

impl Lake {
    /// Runs one read-only statement. Each table is read as of one version, taken when the statement is planned.
    pub async fn query(&self, sql: &str) -> Result<SendableRecordBatchStream, DataFusionError> {
        self.query_with(sql, |_| {}).await
    }

    /// The same in a session to which `prepare` has added functions.
    pub async fn query_with(
        &self,
        sql: &str,
        prepare: impl FnOnce(&SessionContext),
    ) -> Result<SendableRecordBatchStream, DataFusionError> {
        let config = SessionConfig::new().with_default_catalog_and_schema(CATALOG, "").with_information_schema(true);
        let session = SessionContext::new_with_config(config);
        session.register_object_store(ObjectStoreUrl::local_filesystem().as_ref(), Arc::clone(&self.store));
        session.register_catalog(CATALOG, Arc::new(self.clone()));
        tidemark_sql::functions().for_each(|function| session.register_udf(function));
        prepare(&session);
        let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
        session.sql_with_options(sql, read_only).await?.execute_stream().await
    }

    /// Every table, as `pipeline.table`.
    pub fn table_names(&self) -> Vec<String> {
        let tables = |schema: String| {
            let names = self.schema(&schema).map(|tables| tables.table_names()).unwrap_or_default();
            names.into_iter().map(move |table| format!("{schema}.{table}"))
        };
        self.schema_names().into_iter().flat_map(tables).collect()
    }
}

// Names from a query are only ever compared with a listing, never joined to a path unseen.
impl CatalogProvider for Lake {
    fn schema_names(&self) -> Vec<String> {
        names_in(&self.root)
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        let name = self.schema_names().into_iter().find(|known| known == name)?;
        Some(Arc::new(Tables { lake: self.clone(), folder: self.root.join(name) }))
    }
}

#[derive(Debug)]
struct Tables {
    lake: Lake,
    folder: PathBuf,
}

#[async_trait]
impl SchemaProvider for Tables {
    fn table_names(&self) -> Vec<String> {
        names_in(&self.folder).into_iter().filter(|name| has_log(&self.folder.join(name))).collect()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.table_names().iter().any(|known| known == name.strip_suffix(ALL_VERSIONS).unwrap_or(name))
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>, DataFusionError> {
        if !self.table_exist(name) {
            return Ok(None);
        }
        let stored = name.strip_suffix(ALL_VERSIONS).unwrap_or(name);
        let mut table = DeltaTable::new(self.lake.log_store(&self.folder.join(stored))?);
        table.load().await?;
        let versions = table.table_provider().await?;
        Ok(Some(match table.snapshot()?.metadata().configuration().get(PRIMARY_KEY_PROPERTY) {
            Some(key) if stored == name => newest(versions, key).await?,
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
