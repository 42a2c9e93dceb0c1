//! DDSketch (Masson, Rim and Lee, 2019): takes numbers and estimates their quantiles. Buckets are never collapsed, as
//! that would depend on the order of the values.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The ratio of a bucket's bounds. Its middle is within 0.5% of all that is in it.
const GROWTH: f64 = 1.005 / 0.995;
/// Above the logarithm of any float, so that buckets sort as their values do, with zero at 0.
const BIAS: i32 = 100_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DdSketch {
    counts: BTreeMap<i32, u64>,
    /// The least and the greatest value.
    range: Option<(f64, f64)>,
}

impl DdSketch {
    pub(super) fn add(&mut self, value: f64) {
        let bucket =
            if value == 0.0 { 0 } else { value.signum() as i32 * (value.abs().log(GROWTH).ceil() as i32 + BIAS) };
        *self.counts.entry(bucket).or_default() += 1;
        self.widen(value, value);
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for (bucket, count) in &other.counts {
            *self.counts.entry(*bucket).or_default() += count;
        }
        if let Some((least, most)) = other.range {
            self.widen(least, most);
        }
    }

    /// Interpolates between the two nearest values, as SQL's `percentile_cont` does.
    pub(super) fn quantile(&self, fraction: f64) -> Option<f64> {
        let (least, most) = self.range?;
        let last = self.counts.values().sum::<u64>().checked_sub(1)?;
        let value_at = |rank: f64| match rank as u64 {
            0 => least,
            rank if rank >= last => most,
            rank => self.middle_of_bucket_with(rank).max(least).min(most),
        };
        let rank = fraction * last as f64;
        let below = value_at(rank.floor());
        let above = value_at(rank.ceil());
        Some(if below == above { below } else { below * (1.0 - rank.fract()) + above * rank.fract() })
    }

    fn middle_of_bucket_with(&self, rank: u64) -> f64 {
        let mut passed = 0;
        let found = self.counts.iter().find(|(_, count)| {
            passed += **count;
            passed > rank
        });
        let bucket = found.map_or(0, |(bucket, _)| *bucket);
        f64::from(bucket.signum()) * GROWTH.powi(bucket.abs() - BIAS) * (2.0 / (GROWTH + 1.0))
    }

    fn widen(&mut self, least: f64, most: f64) {
        self.range = Some(self.range.map_or((least, most), |(low, high)| (low.min(least), high.max(most))));
    }
}
