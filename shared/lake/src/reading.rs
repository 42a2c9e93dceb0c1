//! Reading a table's files, for those who write it or compute from it. A large file is decoded a batch at a time.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::{SortColumn, concat_batches, lexsort_to_indices, take_record_batch};
use arrow::datatypes::Int64Type;
use arrow::error::ArrowError;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use tidemark_pipeline::columns;

use crate::writer::concurrently;
use crate::{DataFile, LakeError, Writer, file};

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch, LakeError>> + Send>;

impl Writer {
    pub async fn batches(&self, file: &DataFile) -> Result<Batches, LakeError> {
        let (table, path) = (self.table.to_string(), file.path.clone());
        let unreadable = move |cause: LakeError| LakeError::Unreadable {
            table: table.clone(),
            file: path.clone(),
            cause: cause.to_string(),
        };
        let content = match self.store.get(&file.path.as_str().into()).await {
            Err(missing @ object_store::Error::NotFound { .. }) => return Err(unreadable(missing.into())),
            found => found?.bytes().await?,
        };
        let batches = file::decode(&self.table, content).map_err(&unreadable)?;
        Ok(Box::new(batches.map(move |rows| rows.map_err(&unreadable))))
    }

    /// Every row, file after file.
    pub fn all_rows(&self) -> BoxStream<'_, Result<RecordBatch, LakeError>> {
        let files = stream::iter(Vec::from_iter(self.log.files().cloned()));
        files.then(move |file| async move { self.batches(&file).await.map(stream::iter) }).try_flatten().boxed()
    }

    pub(crate) async fn read(&self, files: &[DataFile]) -> Result<Vec<RecordBatch>, LakeError> {
        concurrently(files.iter().map(|file| self.batches(file))).await?.into_iter().flatten().collect()
    }

    /// The rows that one of [`Log::files_by_commit`](crate::Log::files_by_commit) brought to a stream. Which rows are
    /// late depends on their order, so those of each partition of the topic come in the order of their offsets, and the
    /// rows of one message in one batch.
    pub async fn in_order(&self, files: &[DataFile]) -> Result<Batches, LakeError> {
        if let [only] = files {
            return Ok(whole_messages(self.batches(only).await?));
        }
        // They are spread over folders by arrival. Compaction leaves such commits alone, so they are small.
        let rows = concat_batches(&self.table.schema(), &self.read(files).await?)?;
        let by = |name| {
            let index = rows.schema_ref().index_of(name)?;
            Ok::<_, ArrowError>(SortColumn { values: Arc::clone(rows.column(index)), options: None })
        };
        let order = lexsort_to_indices(&[by(columns::OFFSET)?, by(columns::LINE)?], None)?;
        Ok(Box::new([Ok(take_record_batch(&rows, &order)?)].into_iter()))
    }
}

/// Holds back the last message of each batch, which may go on in the next.
fn whole_messages(mut batches: Batches) -> Batches {
    let mut held: Option<RecordBatch> = None;
    Box::new(std::iter::from_fn(move || {
        let Some(next) = batches.next() else { return held.take().map(Ok) };
        Some(next.and_then(|next| {
            let rows = concat_batches(next.schema_ref(), held.iter().chain([&next]))?;
            let whole = start_of_last_message(&rows)?;
            held = Some(rows.slice(whole, rows.num_rows() - whole));
            Ok(rows.slice(0, whole))
        }))
    }))
}

fn start_of_last_message(rows: &RecordBatch) -> Result<usize, ArrowError> {
    let values =
        |name| Ok::<_, ArrowError>(rows.column(rows.schema_ref().index_of(name)?).as_primitive::<Int64Type>().values());
    let mut places = values(columns::PARTITION)?.iter().zip(values(columns::OFFSET)?.iter());
    let last = places.clone().next_back();
    Ok(places.rposition(|place| Some(place) != last).map_or(0, |other| other + 1))
}
