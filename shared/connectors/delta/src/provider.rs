//! Takes the name of a lake table, and gives the `TableProvider` through which DataFusion reads it.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::error::DataFusionError;
use datafusion::prelude::SessionContext;
use deltalake::DeltaTable;
use tidemark_schema::quote;

use crate::Lake;
use crate::properties::PRIMARY_KEY_PROPERTY;

impl Lake {
    /// With `all_versions`, the table includes rows that a newer row with the same primary key has superseded.
    pub(crate) async fn provider(
        &self,
        pipeline: &str,
        name: &str,
        version: Option<u64>,
        all_versions: bool,
    ) -> Result<Arc<dyn TableProvider>, DataFusionError> {
        let mut table = DeltaTable::new(self.log_store(pipeline, name));
        match version {
            Some(version) => table.load_version(version).await?,
            None => table.load().await?,
        }
        let versions = table.table_provider().await?;
        match table.snapshot()?.metadata().configuration().get(PRIMARY_KEY_PROPERTY) {
            Some(key) if !all_versions => newest_per_key(versions, key).await,
            _ => Ok(versions),
        }
    }
}

/// A view with only the row of each key that has the highest offset.
async fn newest_per_key(
    versions: Arc<dyn TableProvider>,
    key: &str,
) -> Result<Arc<dyn TableProvider>, DataFusionError> {
    let session = SessionContext::new();
    let key = key.split(',').map(quote).collect::<Vec<_>>().join(", ");
    session.register_table("versions", versions)?;
    let ranked =
        format!("SELECT *, row_number() OVER (PARTITION BY {key} ORDER BY _offset DESC) AS _rank FROM versions");
    Ok(session.sql(&format!("SELECT * EXCEPT (_rank) FROM ({ranked}) WHERE _rank = 1")).await?.into_view())
}
