//! Reading a table's files, for those who write it or compute from it. A large file is decoded a batch at a time.

use arrow::array::RecordBatch;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectStore, ObjectStoreExt};
use tidemark_schema::Table;

use crate::writer::concurrently;
use crate::{DataFile, LakeError, Writer, file};

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch, LakeError>> + Send>;

pub(crate) async fn batches(store: &dyn ObjectStore, table: &Table, file: &DataFile) -> Result<Batches, LakeError> {
    let (name, path) = (table.to_string(), file.path.clone());
    let unreadable = move |cause: LakeError| LakeError::Unreadable {
        table: name.clone(),
        file: path.clone(),
        cause: cause.to_string(),
    };
    let content = match store.get(&file.path.as_str().into()).await {
        Err(missing @ object_store::Error::NotFound { .. }) => return Err(unreadable(missing.into())),
        found => found?.bytes().await?,
    };
    let batches = file::decode(table, content).map_err(&unreadable)?;
    Ok(Box::new(batches.map(move |rows| rows.map_err(&unreadable))))
}

impl Writer {
    pub async fn batches(&self, file: &DataFile) -> Result<Batches, LakeError> {
        batches(&self.store, &self.table, file).await
    }

    /// Every row, file after file.
    pub fn all_rows(&self) -> BoxStream<'_, Result<RecordBatch, LakeError>> {
        let files = stream::iter(Vec::from_iter(self.log.files().cloned()));
        files.then(move |file| async move { self.batches(&file).await.map(stream::iter) }).try_flatten().boxed()
    }

    pub(crate) async fn read(&self, files: &[DataFile]) -> Result<Vec<RecordBatch>, LakeError> {
        concurrently(files.iter().map(|file| self.batches(file))).await?.into_iter().flatten().collect()
    }
}
