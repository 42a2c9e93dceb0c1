//! The plan of a top N: how many results of each window are kept, and how two results are ranked.

use std::cmp::Ordering;

use tidemark_types::Value;

/// Keeps only the top `n` results of each window.
#[derive(Debug)]
pub struct TopN {
    pub n: usize,
    /// The sort keys, most important first. The `by` columns come last, so no two rows tie.
    pub order: Vec<SortKey>,
}

/// One sort key of a top N.
#[derive(Debug)]
pub struct SortKey {
    /// An index into the window's [result columns](crate::Window::result_columns).
    pub column: usize,
    pub is_descending: bool,
    /// Whether the column is one of `select`, and not of `by`. The last digits of such a float may depend on the order
    /// in which rows were added, so they are ignored in ranking.
    pub is_computed: bool,
}

impl TopN {
    /// `Less` if `one` ranks before `other`. Nulls come last in either direction.
    pub fn compare(&self, one: &[Value<'_>], other: &[Value<'_>]) -> Ordering {
        let compare_by = |&SortKey { column, is_descending, is_computed }: &SortKey| {
            let ascending = match (&one[column], &other[column]) {
                (Value::Null, other) => return true.cmp(&other.is_null()),
                (_, Value::Null) => return Ordering::Less,
                (&Value::Float(one), &Value::Float(other)) if is_computed => compare_rounded(one, other),
                (one, other) => one.partial_cmp(other).unwrap_or(Ordering::Equal),
            };
            if is_descending { ascending.reverse() } else { ascending }
        };
        self.order.iter().map(compare_by).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }
}

/// Compares to twelve significant digits. Rounding is slow and can only reorder close numbers, so only those are
/// rounded.
fn compare_rounded(one: f64, other: f64) -> Ordering {
    let rounded = |float: f64| format!("{float:.11e}").parse().unwrap_or(float);
    let is_close = one != other && (one - other).abs() <= 1e-10 * one.abs();
    if is_close { rounded(one).total_cmp(&rounded(other)) } else { one.partial_cmp(&other).unwrap_or(Ordering::Equal) }
}
