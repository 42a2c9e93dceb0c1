//! Takes a window's tables and gives the keys, revisions and late rows that its readers may have seen before a rebuild.
//! With those, the rebuild deletes stale keys, uses higher revisions, and repeats no late row.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::max;
use arrow::datatypes::Int64Type;
use bytes::Bytes;
use tidemark_formats::json;
use tidemark_operators::int64_column;
use tidemark_plan::Window;
use tidemark_postgres::table;
use tidemark_schema::{Table, columns};
use tidemark_workers::Failure;

use crate::Rebuild;
use crate::tables::InspectedTable;

/// A row's partition, offset and line. Rows that came in one message differ only in the last.
pub(crate) type RowId = [i64; 3];

pub(crate) fn row_ids(rows: &RecordBatch) -> Result<impl Iterator<Item = RowId>, Failure> {
    let parts = [
        int64_column(rows, columns::PARTITION)?,
        int64_column(rows, columns::OFFSET)?,
        int64_column(rows, columns::LINE)?,
    ];
    Ok((0..rows.num_rows()).map(move |row| parts.map(|part| part[row])))
}

#[derive(Default)]
pub(crate) struct PreviousOutput {
    pub keys: HashSet<Bytes>,
    pub highest_revision: i64,
}

impl PreviousOutput {
    fn add(&mut self, table: &Table, rows: &RecordBatch) -> Result<(), Failure> {
        self.keys.extend(json::keys(table, rows)?);
        let revisions =
            rows.column_by_name(columns::REVISION).and_then(|revisions| max(revisions.as_primitive::<Int64Type>()));
        self.highest_revision = self.highest_revision.max(revisions.unwrap_or(0));
        Ok(())
    }
}

impl Rebuild<'_> {
    /// Collects a table's keys and highest revision from the topic, the lake and Postgres, since any of them may have
    /// lost rows or been given wrong ones.
    pub(crate) fn previous(&self, table: &Arc<Table>, lake: &mut InspectedTable) -> Result<PreviousOutput, Failure> {
        let mut previous = PreviousOutput::default();
        self.cluster.read_rows(table, &lake.source.extents, |decoded| {
            previous.add(table, &decoded.rows.batch)?;
            previous.add(table, &decoded.deleted.batch)
        })?;
        self.each_batch(lake, |rows| previous.add(table, rows))?;
        if let Some(client) = self.postgres.as_ref().filter(|_| table.sinks.postgres) {
            self.runtime.block_on(table::read(client, table, |rows| previous.add(table, &rows)))?;
        }
        Ok(previous)
    }

    /// Returns the rows that are in the late table, or still only in its topic.
    pub(crate) fn late_row_ids(&self, window: &Window, late: &mut InspectedTable) -> Result<HashSet<RowId>, Failure> {
        let mut known_late_rows = HashSet::new();
        let mut add = |rows: &RecordBatch| row_ids(rows).map(|more| known_late_rows.extend(more));
        let positions =
            self.runtime.block_on(late.writer.log_mut().positions(&late.source.name, window.late.topic.partitions))?;
        self.each_batch(late, &mut add)?;
        let unread: Vec<_> =
            positions.iter().zip(&late.source.extents).map(|(from, extent)| from.offset..extent.end).collect();
        self.cluster.read_rows(&window.late, &unread, |decoded| add(&decoded.rows.batch))?;
        Ok(known_late_rows)
    }

    /// Visits the rows of the lake table's files, apart from those that are missing or damaged.
    fn each_batch(
        &self,
        lake: &mut InspectedTable,
        mut visit: impl FnMut(&RecordBatch) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let files: Vec<_> =
            lake.writer.log().files().filter(|file| !lake.damage.missing.contains(file)).cloned().collect();
        files.iter().try_for_each(|file| {
            self.runtime.block_on(lake.writer.reader().batches(file))?.try_for_each(|rows| visit(&rows?))
        })
    }
}
