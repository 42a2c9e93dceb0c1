//! The in-memory table of a lookup join. Takes the rows of the looked-up stream, and gives their columns by key.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::error::ArrowError;
use tidemark_plan::Lookup;
use tidemark_types::{Builder, ColumnView, Value};

/// Keys and values, encoded with postcard.
type Shard = HashMap<Box<[u8]>, Box<[u8]>, foldhash::fast::RandomState>;

/// The columns that one lookup copies, of the newest row of each key. A clone is a snapshot: it shares everything, and
/// a change then copies only the shard that it is in.
#[derive(Clone, Default)]
pub struct Dimension(Arc<HashMap<u8, Arc<Shard>>>);

impl std::fmt::Debug for Dimension {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Dimension").finish_non_exhaustive()
    }
}

fn encode(columns: &[ColumnView<'_>], row: usize) -> Result<Vec<u8>, ArrowError> {
    columns
        .iter()
        .try_fold(Vec::new(), |bytes, column| postcard::to_extend(&column.get(row), bytes))
        .map_err(to_arrow_error)
}

fn to_arrow_error(error: postcard::Error) -> ArrowError {
    ArrowError::ExternalError(error.into())
}

fn shard_of(key: &[u8]) -> u8 {
    foldhash::fast::FixedState::default().hash_one(key) as u8
}

impl Dimension {
    /// Adds rows of the stream that is looked up. Each key's rows must come in the order of their offsets.
    pub fn add(&mut self, lookup: &Lookup, rows: &RecordBatch) -> Result<(), ArrowError> {
        let keys = lookup.from.key.iter().map(|name| ColumnView::named(rows, name)).collect::<Result<Vec<_>, _>>()?;
        let values =
            lookup.select.iter().map(|(name, _)| ColumnView::named(rows, name)).collect::<Result<Vec<_>, _>>()?;
        for row in 0..rows.num_rows() {
            let key = encode(&keys, row)?;
            let shard = Arc::make_mut(&mut self.0).entry(shard_of(&key)).or_default();
            Arc::make_mut(shard).insert(key.into(), encode(&values, row)?.into());
        }
        Ok(())
    }

    /// The copied columns for some keys, and the rows whose key is not there.
    pub(crate) fn find(
        &self,
        lookup: &Lookup,
        keys: &[ColumnView<'_>],
        rows: usize,
    ) -> Result<(Vec<ArrayRef>, Vec<usize>), ArrowError> {
        let mut columns: Vec<_> = lookup.select.iter().map(|(_, column)| Builder::new(column.ty)).collect();
        let mut missing = Vec::new();
        for row in 0..rows {
            let key = encode(keys, row)?;
            let mut found = self.0.get(&shard_of(&key)).and_then(|shard| shard.get(&*key)).map(|bytes| &**bytes);
            if found.is_none() {
                missing.push(row);
            }
            for column in &mut columns {
                let Some(bytes) = found else {
                    column.push(&Value::Null)?;
                    continue;
                };
                let (value, rest) = postcard::take_from_bytes::<Value>(bytes).map_err(to_arrow_error)?;
                column.push(&value)?;
                found = Some(rest);
            }
        }
        Ok((columns.into_iter().map(Builder::finish).collect(), missing))
    }
}
