//! Takes a stream's files, and gives their rows in the order of its topic. Which rows are late depends on that order.
//!
//! Tidemark's files already have that order: each is sorted, and a later commit has later rows. Another engine's
//! `OPTIMIZE` or `DELETE` keeps no order, so once the table has such a file, all its rows are sorted.

use std::io::Seek;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::{SortColumn, concat_batches, lexsort_to_indices, take_record_batch};
use arrow::datatypes::{Int64Type, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::ident;
use futures::TryStreamExt;
use tidemark_schema::columns;

use crate::{
    Batches, DataFile, JoinStrategy, LakeError, Log, QueryBudget, QueryRows, Reader, Size, SqlError, layout, session,
};

/// Files of up to this size, as stored, are sorted in memory.
const MAX_IN_MEMORY_SORT_BYTES: i64 = 8 << 20;
const SORT_MEMORY: usize = 256 << 20;

impl Log {
    /// Whether another engine has written some of the table's rows, which may then be in any order.
    pub fn has_outside_files(&self) -> bool {
        !self.files().all(is_in_order)
    }

    /// The table's files in groups for [`Reader::rows_in_topic_order`]. Files whose offsets may interleave share a
    /// group. Within a partition of the topic, a later group has later rows.
    pub fn files_in_topic_order(&self) -> Vec<Vec<DataFile>> {
        if self.has_outside_files() {
            return vec![self.files().cloned().collect()];
        }
        let mut groups = Vec::new();
        for mut files in self.commits(0..=u64::MAX) {
            files.sort_by_key(|file| file.offsets.as_ref().map(|offsets| *offsets.start()));
            let is_ascending = |pair: &[&DataFile]| match (&pair[0].offsets, &pair[1].offsets) {
                (Some(earlier), Some(later)) => earlier.end() < later.start(),
                _ => false,
            };
            // Files whose offsets do not overlap can be read one after another. Otherwise their rows must be sorted
            // together.
            if files.windows(2).all(is_ascending) {
                groups.extend(files.into_iter().map(|file| vec![file.clone()]));
            } else {
                groups.push(files.into_iter().cloned().collect());
            }
        }
        groups
    }
}

/// Whether the file's rows are known to be in the order of their offsets, as they are in Tidemark's own files.
fn is_in_order(file: &DataFile) -> bool {
    layout::origin_of(&file.path).is_some()
}

impl Reader {
    /// Returns the rows of some files of a [group](Log::files_in_topic_order). The rows of each partition of the
    /// topic come in the order of their offsets, and the rows of one message in one batch. If the files are too large
    /// to sort in memory, temporary files go to the folder `scratch`.
    pub async fn rows_in_topic_order(&self, files: &[DataFile], scratch: &Path) -> Result<Batches, LakeError> {
        let sorted = match files {
            [only] if is_in_order(only) => self.batches(only).await?,
            _ if Size::of(files).bytes <= MAX_IN_MEMORY_SORT_BYTES && files.iter().all(is_in_order) => {
                return Ok(Box::new([self.sort_in_memory(files).await].into_iter()));
            }
            _ => {
                let failed =
                    |cause: SqlError| LakeError::Sort { table: self.table.to_string(), cause: crate::explain(&cause) };
                self.sort_on_disk(files, scratch).await.map_err(failed)?
            }
        };
        Ok(whole_messages(sorted))
    }

    async fn sort_in_memory(&self, files: &[DataFile]) -> Result<RecordBatch, LakeError> {
        let rows = concat_batches(&self.table.schema(), &self.read(files).await?)?;
        let sort_column = |name| {
            let index = rows.schema_ref().index_of(name)?;
            Ok::<_, ArrowError>(SortColumn { values: Arc::clone(rows.column(index)), options: None })
        };
        let sort_columns =
            [sort_column(columns::OFFSET)?, sort_column(columns::PARTITION)?, sort_column(columns::LINE)?];
        let order = lexsort_to_indices(&sort_columns, None)?;
        Ok(take_record_batch(&rows, &order)?)
    }

    async fn sort_on_disk(&self, files: &[DataFile], scratch: &Path) -> Result<Batches, SqlError> {
        std::fs::create_dir_all(scratch)?;
        let budget = QueryBudget { memory: SORT_MEMORY, spill_folder: scratch.to_owned(), most_spilled: u64::MAX };
        let context = session::context("", Some((&budget, JoinStrategy::Merging)))?;
        let schema = self.table.schema();
        let source = FileSource { reader: self.clone(), schema: Arc::clone(&schema), files: files.to_vec() };
        let table = StreamingTable::try_new(Arc::clone(&schema), vec![Arc::new(source)])?;
        let rows = context.read_table(Arc::new(table))?;
        let sort_columns = [columns::OFFSET, columns::PARTITION, columns::LINE].map(ident);
        let mut sorted = rows.sort_by(sort_columns.into())?.execute_stream().await?;

        // The rows go through an unnamed file, so the caller can read at its own pace with the sort's memory freed.
        let mut file = tempfile::tempfile_in(scratch)?;
        let mut writer = StreamWriter::try_new_buffered(&mut file, &schema)?;
        while let Some(rows) = sorted.try_next().await? {
            writer.write(&rows)?;
        }
        writer.finish()?;
        drop(writer);
        file.rewind()?;
        Ok(Box::new(StreamReader::try_new_buffered(file, None)?.map(|rows| Ok(rows?))))
    }
}

/// Some files of a table, as a source for DataFusion.
#[derive(Debug)]
struct FileSource {
    reader: Reader,
    schema: SchemaRef,
    files: Vec<DataFile>,
}

impl PartitionStream for FileSource {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> QueryRows {
        let rows = self.reader.rows_of(self.files.clone()).err_into();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), rows))
    }
}

/// Cuts the batches anew so that no message spans two: the rows of each batch's last message are held back for the next
/// batch. Under `encoding: arrow`, one message of the topic has many rows, which share its offset.
fn whole_messages(mut batches: Batches) -> Batches {
    let mut held: Option<RecordBatch> = None;
    Box::new(std::iter::from_fn(move || {
        let Some(next) = batches.next() else { return held.take().map(Ok) };
        Some(next.and_then(|next| {
            let rows = concat_batches(next.schema_ref(), held.iter().chain([&next]))?;
            let cut = start_of_last_message(&rows)?;
            held = Some(rows.slice(cut, rows.num_rows() - cut));
            Ok(rows.slice(0, cut))
        }))
    }))
}

fn start_of_last_message(rows: &RecordBatch) -> Result<usize, ArrowError> {
    let values =
        |name| Ok::<_, ArrowError>(rows.column(rows.schema_ref().index_of(name)?).as_primitive::<Int64Type>().values());
    let mut positions = values(columns::PARTITION)?.iter().zip(values(columns::OFFSET)?.iter());
    let last = positions.clone().next_back();
    Ok(positions.rposition(|position| Some(position) != last).map_or(0, |other| other + 1))
}
