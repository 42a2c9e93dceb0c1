//! Takes the name of a lake table, and gives the `TableProvider` through which DataFusion reads it.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::error::DataFusionError;
use datafusion::prelude::{SessionContext, ident};
use deltalake::table::state::DeltaTableState;
use tidemark_schema::quote;

use crate::Lake;
use crate::properties::PRIMARY_KEY_PROPERTY;
use crate::scan::ParquetScan;

impl Lake {
    /// With `all_versions`, the table includes rows that a newer row with the same primary key has superseded.
    pub(crate) async fn provider(
        &self,
        pipeline: &str,
        name: &str,
        version: Option<u64>,
        all_versions: bool,
    ) -> Result<Arc<dyn TableProvider>, DataFusionError> {
        let log = self.log_store(pipeline, name);
        let snapshot = DeltaTableState::try_new(log.as_ref(), version).await;
        let snapshot = snapshot.map_err(|error| DataFusionError::External(Box::new(error)))?;
        let primary_key = snapshot.metadata().configuration().get(PRIMARY_KEY_PROPERTY).cloned();
        let versions = with_table_columns(ParquetScan::new(log, snapshot))?;
        match primary_key {
            Some(key) if !all_versions => newest_per_key(versions, &key).await,
            _ => Ok(versions),
        }
    }
}

/// Gives a scan the table's names and order of columns. They differ if another engine has renamed or added a column.
fn with_table_columns(scan: ParquetScan) -> Result<Arc<dyn TableProvider>, DataFusionError> {
    let names = scan.column_names();
    if scan.schema().fields().iter().map(|field| field.name()).eq(names.iter().map(|(_, name)| name)) {
        return Ok(Arc::new(scan));
    }
    let columns = names.into_iter().map(|(physical_name, name)| ident(physical_name).alias(name));
    Ok(SessionContext::new().read_table(Arc::new(scan))?.select(columns)?.into_view())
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
