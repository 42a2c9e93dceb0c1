//! Takes a file from which another engine has deleted rows by a deletion vector, and selects the rows that are left.

use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::datasource::physical_plan::parquet::ParquetRowSelection;
use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use deltalake::kernel::LogicalFileView;
use deltalake::logstore::LogStoreRef;
use parquet::arrow::arrow_reader::RowSelection;

/// `None` if the file has no deletion vector.
pub(crate) async fn row_selection(log: &LogStoreRef, file: &LogicalFileView) -> Result<Option<ParquetRowSelection>> {
    let Some(descriptor) = file.deletion_vector_descriptor() else { return Ok(None) };
    let (storage, table) = (log.engine(None).storage_handler(), log.root_url().clone());
    let read = move || DeletionVectorDescriptor::try_from(descriptor)?.row_indexes(storage, &table);
    let deleted = tokio::task::spawn_blocking(read).await.map_err(external)?.map_err(external)?;
    let deleted = Vec::from_iter(deleted.into_iter().map(|row| row as usize));
    let Some(rows) = file.num_records().filter(|rows| deleted.last().is_none_or(|last| last < rows)) else {
        return exec_err!("the deletion vector of {} does not fit the file's number of rows", file.path());
    };
    let starts = [0].into_iter().chain(deleted.iter().map(|row| row + 1));
    let ends = deleted.iter().copied().chain([rows]);
    let live_ranges = starts.zip(ends).map(|(start, end)| start..end);
    Ok(Some(RowSelection::from_consecutive_ranges(live_ranges, rows).into()))
}

fn external(error: impl std::error::Error + Send + Sync + 'static) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}
