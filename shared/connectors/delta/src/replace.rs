//! Taking out the rows that a newer load replaces.

use std::collections::BTreeSet;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int64Type;
use tidemark_schema::columns;

use crate::{Commit, LakeError, Writer};

impl Writer {
    /// Adds to `commit` what removes the replaceable rows of some of the topic's partitions. A file that has other rows
    /// too is written again without them.
    pub async fn stage_replacement(&self, partitions: &BTreeSet<i32>, commit: &mut Commit) -> Result<(), LakeError> {
        let survivors = |rows: RecordBatch| {
            let own = rows.column(rows.schema_ref().index_of(columns::PARTITION)?).as_primitive::<Int64Type>();
            let stays =
                |is_replaceable: bool, partition: i64| !(is_replaceable && partitions.contains(&(partition as i32)));
            filter_record_batch(&rows, &BooleanArray::from_binary(&self.table.replaceable(&rows)?, own, stays))
        };
        for file in self.log.files().filter(|_| !partitions.is_empty()) {
            // Counted here, since another engine may have left no statistics.
            let (mut all, mut kept) = (0, 0);
            for rows in self.reader().batches(file).await? {
                let rows = rows?;
                all += rows.num_rows();
                kept += survivors(rows)?.num_rows();
            }
            if kept < all {
                commit.add.extend(if kept > 0 {
                    self.copy(std::slice::from_ref(file), survivors).await?
                } else {
                    None
                });
                commit.remove.push(file.clone());
            }
        }
        Ok(())
    }
}
