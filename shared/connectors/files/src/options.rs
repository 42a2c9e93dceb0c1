//! What a caller gives the reader besides the input: limits, a scratch directory, lookups and classifiers.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tidemark_plan::Predictor;

use crate::{Cancellation, Dimension};

#[derive(Clone, Debug)]
pub struct Options {
    pub limits: Limits,
    /// A directory for a workbook or a Parquet file that arrives compressed, and has to be unpacked first.
    pub scratch: PathBuf,
    pub enrichment: Enrichment,
    pub cancellation: Cancellation,
}

impl Options {
    pub fn new(limits: Limits, scratch: &Path) -> Self {
        Self {
            limits,
            scratch: scratch.to_owned(),
            enrichment: Enrichment::default(),
            cancellation: Cancellation::default(),
        }
    }
}

/// The lookup tables and classifiers that enrich a load's rows, as they were when the load began.
#[derive(Clone, Debug, Default)]
pub struct Enrichment {
    /// One for each of the stream's lookups. Without them, the copied columns are null and no row is rejected for that.
    pub lookups: Vec<Dimension>,
    /// The classifiers by name. The predictions of a missing classifier are null.
    pub classifiers: HashMap<String, Arc<dyn Predictor>>,
}

/// A file that exceeds one of these limits is refused.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The largest size that a compressed file, a workbook, Parquet or Avro may unpack to.
    pub unpacked_bytes: u64,
    pub row_bytes: usize,
    pub columns: usize,
    /// The deepest nesting of objects and arrays.
    pub depth: usize,
}

impl Limits {
    /// A row must fit in a Kafka message together with what is derived from it.
    pub const MAX_ROW_BYTES: usize = 8 << 20;
}

impl Default for Limits {
    fn default() -> Self {
        Self { unpacked_bytes: 16 << 30, row_bytes: 1 << 20, columns: 16_384, depth: 64 }
    }
}
