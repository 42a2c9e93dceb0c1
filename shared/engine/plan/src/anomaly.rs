use std::sync::Arc;

use tidemark_schema::Table;
use tidemark_types::Column;

/// Below this share of the mean, a difference is rounding.
const NOISE: f64 = 1e-9;

/// Compares each final result with the ones before it that have the same key.
#[derive(Debug)]
pub struct Anomaly {
    /// A column of `select`.
    pub column: Column,
    /// How many earlier results it looks at, and how many it needs.
    pub history: usize,
    pub min_history: usize,
    pub deviations: f64,
    pub table: Arc<Table>,
}

/// How a value stands out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Alert {
    pub expected: f64,
    pub deviation: f64,
    /// In deviations, with a sign. `None` if the history was flat.
    pub score: Option<f64>,
}

impl Anomaly {
    /// `earlier` is in the order of time, and may be longer than the history.
    pub fn judge(&self, value: f64, earlier: &[f64]) -> Option<Alert> {
        let history = &earlier[earlier.len().saturating_sub(self.history)..];
        let (count, origin) = (history.len() as f64, history.first().filter(|_| history.len() >= self.min_history)?);
        let expected = origin + history.iter().map(|each| each - origin).sum::<f64>() / count;
        let deviation = (history.iter().map(|each| (each - expected).powi(2)).sum::<f64>() / (count - 1.0)).sqrt();
        let (distance, noise) = (value - expected, NOISE * expected.abs());
        let score = Some(distance / deviation).filter(|score| deviation > noise && score.is_finite());
        (distance.abs() > self.deviations * deviation + noise).then_some(Alert { expected, deviation, score })
    }
}
