//! Stages the removal of the rows that a newer load replaces. A row is *replaceable* if it came from a source with
//! `load: replace`. In such a stream with a primary key, every row is.

use std::collections::BTreeSet;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int64Type;
use tidemark_schema::columns;

use crate::{Commit, LakeError, Writer};

impl Writer {
    /// Extends `commit` to remove the replaceable rows that came through these `partitions` of the topic (not of the
    /// lake). Every file is read. One that has other rows too is replaced by a copy with only those.
    pub async fn stage_replacement(&self, partitions: &BTreeSet<i32>, commit: &mut Commit) -> Result<(), LakeError> {
        if partitions.is_empty() {
            return Ok(());
        }
        let survivors = |rows: RecordBatch| {
            let partition_column = rows.schema_ref().index_of(columns::PARTITION)?;
            let row_partitions = rows.column(partition_column).as_primitive::<Int64Type>();
            let stays =
                |is_replaceable: bool, partition: i64| !(is_replaceable && partitions.contains(&(partition as i32)));
            let is_kept = BooleanArray::from_binary(&self.table.replaceable(&rows)?, row_partitions, stays);
            filter_record_batch(&rows, &is_kept)
        };
        for file in self.log.files() {
            // The rows are counted here, since another engine may have left no statistics.
            let mut total = 0;
            let mut kept = 0;
            for rows in self.reader().batches(file).await? {
                let rows = rows?;
                total += rows.num_rows();
                kept += survivors(rows)?.num_rows();
            }
            if kept < total {
                if kept > 0 {
                    let rewritten = self.copy(std::slice::from_ref(file), survivors).await?;
                    commit.add.extend(rewritten);
                }
                commit.remove.push(file.clone());
            }
        }
        Ok(())
    }
}
