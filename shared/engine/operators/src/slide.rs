//! From slices to overlapping windows, in time proportional to the slices and the windows, and not to their product.

use std::ops::RangeInclusive;

use crate::group::Part;

/// A part, and the numbers of the windows that it is in.
pub(crate) type Slice = (RangeInclusive<i64>, Part);

/// Gives `emit` the sum of the slices in each window that has any. They must be in the order of time.
///
/// The slices of the present window are a queue in two halves. The older keeps the sum from each slice to its end, so
/// that dropping one is a `pop`; the newer keeps one sum, and becomes the older when that runs out.
pub(crate) fn slide(slices: &[Slice], mut emit: impl FnMut(i64, Part)) {
    let (mut older, mut newer) = (Vec::<Part>::new(), None::<Part>);
    let (mut oldest, mut next, mut window) = (0, 0, i64::MIN);
    while let Some((windows, _)) = slices.get(oldest) {
        window = window.max(*windows.start());
        while let Some((_, part)) = slices.get(next).filter(|(windows, _)| *windows.start() <= window) {
            newer = Some(sum(part, newer.as_ref()));
            next += 1;
        }
        if older.is_empty() {
            slices[oldest..next].iter().rev().for_each(|(_, part)| older.push(sum(part, older.last())));
            newer = None;
        }
        match older.last().filter(|_| window <= *windows.end()) {
            Some(part) => {
                emit(window, sum(part, newer.as_ref()));
                window += 1;
            }
            None => {
                older.pop();
                oldest += 1;
            }
        }
    }
}

fn sum(one: &Part, other: Option<&Part>) -> Part {
    let mut sum = one.clone();
    other.inspect(|other| sum.merge(other));
    sum
}
