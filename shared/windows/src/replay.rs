//! One window over all the partitions of its stream at once, for `tidemark run` and `tidemark rebuild`.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int64Type;
use arrow::error::ArrowError;
use tidemark_pipeline::{Position, Window, columns};
use tidemark_store::Store;

use crate::{Changes, Operator, WindowError};

/// An operator for each partition, as under the processor, because which rows are late depends on the partition.
pub struct Replay {
    pub operators: Vec<Operator>,
    pub stores: Vec<Store>,
}

impl Replay {
    /// Goes on from the state in `folder`, if there is any.
    pub fn open(window: &Arc<Window>, folder: &Path) -> Result<Self, WindowError> {
        let open = |partition| Store::open(&folder.join(format!("{partition}.redb")), Duration::ZERO);
        let stores = (0..window.stream.table.topic.partitions).map(open).collect::<Result<Vec<_>, _>>()?;
        let operators = stores.iter().map(|store| Operator::restore(Arc::clone(window), store));
        Ok(Self { operators: operators.collect::<Result<_, _>>()?, stores })
    }

    /// Rows of any partitions, each partition's in order. Those before an operator's position are passed over.
    pub fn apply(&mut self, rows: &RecordBatch) -> Result<(), WindowError> {
        for (own, (operator, store)) in (0..).zip(self.operators.iter_mut().zip(&self.stores)) {
            let first = operator.position().offset;
            operator.apply(&by_position(rows, |partition, offset| partition == own && offset >= first)?, store)?;
        }
        Ok(())
    }

    pub fn replace(&mut self, partition: usize) -> Result<(), WindowError> {
        self.operators[partition].replace(&self.stores[partition])
    }

    /// Flushes every operator, to the position that `reached` gives for its partition and its present one.
    pub fn flush(&mut self, reached: impl Fn(usize, Position) -> Position) -> Result<Vec<Changes>, WindowError> {
        let tasks = self.operators.iter_mut().zip(&self.stores).enumerate();
        tasks
            .map(|(partition, (operator, store))| operator.flush(reached(partition, operator.position()), store))
            .collect()
    }

    /// Stores the state of a flush.
    pub fn save(&mut self, changes: &[Changes]) -> Result<(), WindowError> {
        Ok(self.stores.iter_mut().zip(changes).try_for_each(|(store, changes)| store.write(&changes.state, None))?)
    }
}

/// The rows whose `_partition` and `_offset` pass a test.
pub fn by_position(rows: &RecordBatch, wanted: impl FnMut(i64, i64) -> bool) -> Result<RecordBatch, ArrowError> {
    let column = |name| Ok::<_, ArrowError>(rows.column(rows.schema_ref().index_of(name)?).as_primitive::<Int64Type>());
    filter_record_batch(rows, &BooleanArray::from_binary(column(columns::PARTITION)?, column(columns::OFFSET)?, wanted))
}
