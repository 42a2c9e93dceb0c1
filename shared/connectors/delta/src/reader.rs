//! Takes a table's files, and gives their rows. Each file is fetched whole, and decoded a batch at a time.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectStore, ObjectStoreExt};
use tidemark_schema::Table;

use crate::transfer::concurrently;
use crate::{DataFile, LakeError, Log, parquet_file};

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch, LakeError>> + Send>;

/// Reads the files that a table's [`Log`] lists, in the columns that the table has now. It changes nothing.
#[derive(Clone, Debug)]
pub struct Reader {
    pub(crate) table: Arc<Table>,
    /// Rooted at the table's folder.
    store: Arc<dyn ObjectStore>,
}

impl Reader {
    pub fn new(table: &Arc<Table>, log: &Log) -> Self {
        Self { table: Arc::clone(table), store: log.store.object_store(None) }
    }

    /// The rows of one file.
    pub async fn batches(&self, file: &DataFile) -> Result<Batches, LakeError> {
        let table = self.table.to_string();
        let path = file.path.clone();
        let unreadable = move |cause: LakeError| LakeError::Unreadable {
            table: table.clone(),
            file: path.clone(),
            cause: cause.to_string(),
        };
        let content = match self.store.get(&file.path.as_str().into()).await {
            Err(missing @ object_store::Error::NotFound { .. }) => return Err(unreadable(missing.into())),
            found => found?.bytes().await?,
        };
        let batches = parquet_file::decode(&self.table, content).map_err(&unreadable)?;
        Ok(Box::new(batches.map(move |rows| rows.map_err(&unreadable))))
    }

    /// Every row of the version that `log` is at, file after file.
    pub fn all_rows(&self, log: &Log) -> BoxStream<'static, Result<RecordBatch, LakeError>> {
        self.rows_of(log.files().cloned().collect())
    }

    pub(crate) fn rows_of(&self, files: Vec<DataFile>) -> BoxStream<'static, Result<RecordBatch, LakeError>> {
        let reader = self.clone();
        let open = move |file: DataFile| {
            let reader = reader.clone();
            async move { reader.batches(&file).await.map(stream::iter) }
        };
        stream::iter(files).then(open).try_flatten().boxed()
    }

    /// Reads all the rows of the files into memory.
    pub(crate) async fn read(&self, files: &[DataFile]) -> Result<Vec<RecordBatch>, LakeError> {
        let batches_by_file = concurrently(files.iter().map(|file| self.batches(file))).await?;
        batches_by_file.into_iter().flatten().collect()
    }
}
