//! Takes numbers and gives their variance, in a form that can be merged.

use serde::{Deserialize, Serialize};
use tidemark_expr::VarianceKind;
use tidemark_types::Value;

use super::unscaled;

/// Mean and squared distances from it, by Welford's and Chan's updates. They are of each value's distance from one of
/// the values, so large numbers that lie close together lose nothing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moments {
    count: u64,
    origin: Option<Value<'static>>,
    mean: f64,
    squares: f64,
}

impl Moments {
    pub(super) fn of(value: Value<'_>) -> Self {
        Self { count: 1, origin: Some(value.into_owned()), mean: 0.0, squares: 0.0 }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        let Some(theirs) = &other.origin else { return };
        let step = distance(self.origin.get_or_insert_with(|| theirs.clone()), theirs) + (other.mean - self.mean);
        let share = other.count as f64 / (self.count + other.count) as f64;
        self.squares += other.squares + step * step * self.count as f64 * share;
        self.mean += step * share;
        self.count += other.count;
    }

    pub(super) fn variance(&self, of: VarianceKind) -> Option<f64> {
        let divisor = self.count.checked_sub((of == VarianceKind::Sample).into()).filter(|divisor| *divisor > 0)?;
        Some(self.squares / divisor as f64)
    }
}

fn distance(from: &Value<'_>, to: &Value<'_>) -> f64 {
    let exact = match (from, to) {
        (&Value::Int(from), &Value::Int(to)) => Some(i128::from(to) - i128::from(from)),
        (&Value::Decimal(from), &Value::Decimal(to)) => to.checked_sub(from),
        _ => None,
    };
    exact.map_or_else(|| unscaled(to) - unscaled(from), |exact| exact as f64)
}
