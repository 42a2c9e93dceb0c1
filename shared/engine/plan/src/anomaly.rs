//! Anomaly detection: takes a window's result and the earlier results of its key, and gives an alert if it stands out.

use std::sync::Arc;

use tidemark_schema::Table;
use tidemark_types::Column;

/// A difference of less than this share of the mean is taken for a rounding error of floats.
const NOISE: f64 = 1e-9;

/// Compares each final result with the ones before it that have the same key.
#[derive(Debug)]
pub struct Anomaly {
    /// A column of `select`.
    pub column: Column,
    /// How many earlier results a value is compared with.
    pub history: usize,
    /// How many earlier results are needed before a value is judged.
    pub min_history: usize,
    /// A value gives an alert if it is more than this many standard deviations from the mean.
    pub deviations: f64,
    pub table: Arc<Table>,
}

/// How a value stands out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Alert {
    pub expected: f64,
    pub deviation: f64,
    /// The z-score: the signed distance from `expected`, in deviations. `None` if the history was flat.
    pub score: Option<f64>,
}

impl Anomaly {
    /// Returns an alert if `value` is too far from the mean of the history. `earlier` is in time order, and may be
    /// longer than the history.
    pub fn judge(&self, value: f64, earlier: &[f64]) -> Option<Alert> {
        let history = &earlier[earlier.len().saturating_sub(self.history)..];
        if history.len() < self.min_history {
            return None;
        }
        let count = history.len() as f64;
        // Summing the differences from one sample keeps the mean of a flat history exact.
        let origin = history.first()?;
        let expected = origin + history.iter().map(|sample| sample - origin).sum::<f64>() / count;
        let squares = history.iter().map(|sample| (sample - expected).powi(2)).sum::<f64>();
        let deviation = (squares / (count - 1.0)).sqrt();
        let distance = value - expected;
        let noise = NOISE * expected.abs();
        let z_score = distance / deviation;
        let score = (deviation > noise && z_score.is_finite()).then_some(z_score);
        let is_anomaly = distance.abs() > self.deviations * deviation + noise;
        is_anomaly.then_some(Alert { expected, deviation, score })
    }
}
