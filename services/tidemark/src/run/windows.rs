//! Bringing a window up to date with its stream's table.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use arrow::array::{AsArray, BooleanArray, Int64Array, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int64Type;
use tidemark_lake::{Lake, Writer};
use tidemark_pipeline::{Window, columns};
use tidemark_store::Store;
use tidemark_windows::{Operator, final_rows};

use super::{commit, progress};
use crate::text;

/// Bounds the closed windows that wait in memory.
const ROWS_PER_COMMIT: i64 = 1_000_000;

/// The lake is committed before the state. So after a crash some rows are counted again, from the state before them,
/// and rewrite the same results. The state is only a cache: without it, every row is counted again.
pub struct WindowTables {
    window: Arc<Window>,
    results: Writer,
    late: Writer,
    state_folder: PathBuf,
}

/// The work on one partition, as under the processor: which rows are late depends on it.
struct Task {
    store: Store,
    operator: Operator,
}

impl WindowTables {
    pub async fn open(lake: &Lake, window: &Arc<Window>, data: &Path) -> Result<Self> {
        let (mut results, mut late) = (lake.writer(&window.table).await?, lake.writer(&window.late).await?);
        results.sweep_alone().await?;
        late.sweep_alone().await?;
        Ok(Self {
            window: Arc::clone(window),
            results,
            late,
            state_folder: data.join("state").join(window.table.to_string()),
        })
    }

    /// Counts the rows that are new, closes every window, and says how large the table now is.
    pub async fn catch_up(mut self, lake: &Lake) -> Result<String> {
        let mut source = lake.writer(&self.window.stream.table).await?;
        let (end, counted) = (progress(&mut source).await?, progress(&mut self.results).await?);
        ensure!(
            counted <= end,
            "{} has counted rows that {} no longer has; delete its folder to compute it anew",
            self.window.table,
            self.window.stream.table
        );
        let mut tasks = self.tasks(counted)?;
        let mut committed = tasks.iter().map(|task| task.operator.next_offset()).min().unwrap_or(0);
        let mut files: Vec<_> =
            source.log().files().filter(|file| file.last_offset >= Some(committed)).cloned().collect();
        files.sort_by_key(|file| file.last_offset);
        for file in files {
            source.read(&file).await?.iter().try_for_each(|rows| apply(&mut tasks, rows))?;
            let next = file.last_offset.map_or(end, |last| last + 1);
            if next == end {
                tasks.iter_mut().for_each(|task| task.operator.close_all());
            }
            if next == end || next - committed >= ROWS_PER_COMMIT {
                self.commit(&mut tasks, next).await?;
                committed = next;
            }
        }
        let rows = |table: &mut Writer| table.log().files().map(|file| file.rows.cast_unsigned()).sum::<u64>();
        let summary = format!("{}: {}", self.window.table, text::count(rows(&mut self.results), "row"));
        Ok(match rows(&mut self.late) {
            0 => summary,
            late => format!("{summary}, and {} in {}", text::grouped(late), self.window.late),
        })
    }

    fn tasks(&self, counted: i64) -> Result<Vec<Task>> {
        let open = |partition| {
            let store = Store::open(&self.state_folder.join(format!("{partition}.redb")), Duration::ZERO)?;
            let operator = Operator::restore(Arc::clone(&self.window), &store)?;
            ensure!(operator.next_offset() <= counted, "the state is ahead of the lake");
            Ok(Task { store, operator })
        };
        let open_all = || (0..self.window.stream.table.topic.partitions).map(open).collect::<Result<Vec<_>>>();
        open_all().or_else(|error| {
            tracing::warn!("computing {} anew: {error}", self.window.table);
            std::fs::remove_dir_all(&self.state_folder)?;
            open_all()
        })
    }

    async fn commit(&mut self, tasks: &mut [Task], next_offset: i64) -> Result<()> {
        // The table's version, and not the operator's count, which starts again if the state is lost.
        let revision = self.results.log().version().cast_signed() + 1;
        let diverted_to = progress(&mut self.late).await?;
        let (mut results, mut late, mut states) = (Vec::new(), Vec::new(), Vec::new());
        for Task { store, operator } in tasks.iter_mut() {
            let changes = operator.flush(next_offset.max(operator.next_offset()), store)?;
            results.push(with_revision(&final_rows(&changes.rows)?, revision)?);
            for rows in changes.late {
                late.push(select(&rows, |_, offset| offset >= diverted_to)?);
            }
            states.push(changes.state);
        }
        for (table, rows) in [(&mut self.late, late), (&mut self.results, results)] {
            let change = table.stage(&rows).await?;
            commit(table, change, next_offset).await?;
        }
        Ok(tasks.iter_mut().zip(states).try_for_each(|(task, state)| task.store.write(&state, None))?)
    }
}

fn apply(tasks: &mut [Task], rows: &RecordBatch) -> Result<()> {
    for (own, Task { store, operator }) in (0..).zip(tasks) {
        let first = operator.next_offset();
        operator.apply(&select(rows, |partition, offset| partition == own && offset >= first)?, store)?;
    }
    Ok(())
}

/// The rows whose partition and offset pass a test.
fn select(rows: &RecordBatch, wanted: impl Fn(i64, i64) -> bool) -> Result<RecordBatch> {
    let column = |name| anyhow::Ok(rows.column(rows.schema_ref().index_of(name)?).as_primitive::<Int64Type>());
    Ok(filter_record_batch(
        rows,
        &BooleanArray::from_binary(column(columns::PARTITION)?, column(columns::OFFSET)?, wanted),
    )?)
}

fn with_revision(rows: &RecordBatch, revision: i64) -> Result<RecordBatch> {
    let mut values = rows.columns().to_vec();
    values[rows.schema_ref().index_of(columns::REVISION)?] =
        Arc::new(Int64Array::from_value(revision, rows.num_rows()));
    Ok(RecordBatch::try_new(rows.schema(), values)?)
}
