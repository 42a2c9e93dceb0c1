//! The Two-Stacks algorithm for sliding windows: takes the aggregates of slices and gives those of overlapping
//! windows, in time proportional to the slices plus the windows, and not to their product.

use std::ops::RangeInclusive;

use crate::group::PartialAggregate;

/// The numbers of the windows that a slice is in, and the slice's aggregate.
pub(crate) type Slice = (RangeInclusive<i64>, PartialAggregate);

/// Calls `emit` with the sum of the slices in each window that has any. The slices must be sorted by time.
///
/// The slices of the current window are a queue in two halves. The older keeps the sum from each slice to its end, so
/// that dropping one is a `pop`; the newer keeps one sum, and becomes the older when that runs out.
pub(crate) fn slide(slices: &[Slice], mut emit: impl FnMut(i64, PartialAggregate)) {
    let mut older = Vec::<PartialAggregate>::new();
    let mut newer = None::<PartialAggregate>;
    // The queue holds `slices[oldest..next]`.
    let mut oldest = 0;
    let mut next = 0;
    let mut window = i64::MIN;
    while let Some((windows, _)) = slices.get(oldest) {
        window = window.max(*windows.start());
        while let Some((_, part)) = slices.get(next).filter(|(windows, _)| *windows.start() <= window) {
            newer = Some(sum(part, newer.as_ref()));
            next += 1;
        }
        if older.is_empty() {
            for (_, part) in slices[oldest..next].iter().rev() {
                older.push(sum(part, older.last()));
            }
            newer = None;
        }
        match older.last() {
            Some(part) if window <= *windows.end() => {
                emit(window, sum(part, newer.as_ref()));
                window += 1;
            }
            _ => {
                older.pop();
                oldest += 1;
            }
        }
    }
}

fn sum(one: &PartialAggregate, other: Option<&PartialAggregate>) -> PartialAggregate {
    let mut sum = one.clone();
    if let Some(other) = other {
        sum.merge(other);
    }
    sum
}
