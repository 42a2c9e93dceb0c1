use std::cmp::Ordering;

use tidemark_types::Value;

/// Keeps only the leading results of each window.
#[derive(Debug)]
pub struct Top {
    pub n: usize,
    /// What decides, most important first. The `by` columns come last, so no two rows tie.
    pub order: Vec<Criterion>,
}

#[derive(Debug)]
pub struct Criterion {
    /// An index into the window's [result columns](crate::Window::result_columns).
    pub column: usize,
    pub is_descending: bool,
    /// Whether it is an aggregate, whose last digits may depend on the order of the rows.
    pub is_computed: bool,
}

impl Top {
    /// `Less` if `one` ranks before `other`. Nulls come last in either direction.
    pub fn compare(&self, one: &[Value<'_>], other: &[Value<'_>]) -> Ordering {
        let by = |&Criterion { column, is_descending, is_computed }: &Criterion| {
            let ascending = match (&one[column], &other[column]) {
                (Value::Null, other) => return true.cmp(&other.is_null()),
                (_, Value::Null) => return Ordering::Less,
                (&Value::Float(one), &Value::Float(other)) if is_computed => compare_rounded(one, other),
                (one, other) => one.partial_cmp(other).unwrap_or(Ordering::Equal),
            };
            if is_descending { ascending.reverse() } else { ascending }
        };
        self.order.iter().map(by).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }
}

/// To twelve significant digits. Rounding is slow, and can change the order only of numbers that are close.
fn compare_rounded(one: f64, other: f64) -> Ordering {
    let rounded = |float: f64| format!("{float:.11e}").parse().unwrap_or(float);
    let is_close = one != other && (one - other).abs() <= 1e-10 * one.abs();
    if is_close { rounded(one).total_cmp(&rounded(other)) } else { one.partial_cmp(&other).unwrap_or(Ordering::Equal) }
}
