//! Derived columns that a classifier fills.

use std::fmt::Debug;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::error::ArrowError;
use tidemark_types::Type;

/// A trained classifier, as a stream's `derive` sees it.
pub trait Predictor: Debug + Send + Sync {
    /// Returns one value for each row. The rows have the classifier's features by name.
    fn derive(&self, wanted: &PredictionOutput, rows: &RecordBatch) -> Result<ArrayRef, ArrowError>;
}

/// What a derived column takes from a classifier.
#[derive(Debug)]
pub enum PredictionOutput {
    Class,
    /// The probability of the named class, or with `None` of the predicted class.
    Probability(Option<String>),
}

impl PredictionOutput {
    pub fn ty(&self) -> Type {
        if matches!(self, Self::Class) { Type::Text } else { Type::Float }
    }
}
