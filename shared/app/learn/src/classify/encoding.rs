//! Feature encoding: takes a row's features and gives its *terms*, the numbers that the weights multiply. A numeric
//! feature is one term, scaled to mean 0 and deviation 1. Any other feature has a term for each category seen in
//! training, which is 1 if the row has that category (one-hot encoding).

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use serde::Serialize;
use tidemark_types::{ColumnView, Type, Value};

use crate::column;

/// How many of a feature's commonest categories get a term. The others are treated as if training had not seen them.
const MAX_CATEGORIES: usize = 10_000;

#[derive(Clone, Debug)]
pub(super) struct Feature {
    pub name: String,
    pub kind: FeatureKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FeatureKind {
    Number,
    Category,
    /// Any number of categories.
    List,
}

#[derive(Debug, Serialize)]
pub(super) enum FeatureValue {
    Number(Option<f64>),
    /// Sorted and distinct. Having no value is a category too.
    Categories(Vec<Option<String>>),
}

pub(super) type Row = Vec<FeatureValue>;
/// The terms that are not zero, by their index.
pub(super) type Terms = Vec<(usize, f64)>;

#[derive(Debug)]
pub(super) enum FeatureEncoder {
    /// A number, which gives the term with the index `term` the value `(number - mean) / scale`.
    Scaled { term: usize, mean: f64, scale: f64 },
    /// The index of each category's term. `None` is the category of having no value.
    OneHot(BTreeMap<Option<String>, usize>),
}

#[derive(Debug, Default)]
pub(super) struct Encoding {
    pub features: Vec<Feature>,
    /// One encoder for each feature.
    pub encoders: Vec<FeatureEncoder>,
    /// How many terms the encoders have together.
    pub terms: usize,
}

/// Reads the value of each feature in each row.
pub(super) fn read(features: &[Feature], rows: &RecordBatch) -> Result<Vec<Row>, ArrowError> {
    let mut all: Vec<Row> = (0..rows.num_rows()).map(|_| Vec::with_capacity(features.len())).collect();
    for Feature { name, kind } in features {
        let given = rows.column_by_name(name).and_then(|values| Type::holding(values.data_type()));
        let ty = match given {
            _ if *kind == FeatureKind::Number => Type::Float,
            Some(Type::Float | Type::Decimal { .. }) => Type::Float,
            Some(Type::List) => Type::List,
            _ => Type::Text,
        };
        let values = column(rows, Some(name), ty)?;
        let values = ColumnView::new(&values)?;
        for (index, row) in all.iter_mut().enumerate() {
            row.push(match values.get(index) {
                value if *kind == FeatureKind::Number => {
                    FeatureValue::Number(value.float(ty).filter(|number| number.is_finite()))
                }
                Value::Text(text) => FeatureValue::Categories(vec![Some(text.into_owned())]),
                // In its shortest form, so that 4.50 and 4.5 are one category.
                Value::Float(number) => FeatureValue::Categories(vec![Some(number.to_string())]),
                Value::List(mut items) if !items.is_empty() => {
                    items.sort();
                    items.dedup();
                    FeatureValue::Categories(items)
                }
                _ => FeatureValue::Categories(vec![None]),
            });
        }
    }
    Ok(all)
}

impl Encoding {
    /// Learns the scaling of each number, and the categories of each other feature, from the training rows.
    pub fn fit(features: &[Feature], rows: &[&Row]) -> Self {
        let mut encoding = Self { features: features.to_vec(), ..Self::default() };
        for (index, feature) in features.iter().enumerate() {
            let cells = rows.iter().map(|row| &row[index]);
            let first = encoding.terms;
            let encoder =
                if feature.kind == FeatureKind::Number { scaled(cells, first) } else { one_hot(cells, first) };
            encoding.terms += encoder.terms().len();
            encoding.encoders.push(encoder);
        }
        encoding
    }

    /// A null number counts as the mean, and a category that training did not see gives no term.
    pub fn encode(&self, row: &Row) -> Terms {
        let mut terms = Vec::new();
        for pair in self.encoders.iter().zip(row) {
            match pair {
                (FeatureEncoder::Scaled { term, mean, scale }, FeatureValue::Number(Some(number))) => {
                    terms.push((*term, (number - mean) / scale))
                }
                (FeatureEncoder::OneHot(known), FeatureValue::Categories(values)) => {
                    terms.extend(values.iter().filter_map(|value| Some((*known.get(value)?, 1.0))));
                }
                _ => {}
            }
        }
        terms
    }
}

impl FeatureEncoder {
    /// The index of each term, with its category if it has one.
    pub fn terms(&self) -> Vec<(usize, Option<&str>)> {
        match self {
            Self::Scaled { term, .. } => vec![(*term, None)],
            Self::OneHot(known) => known.iter().map(|(value, term)| (*term, value.as_deref())).collect(),
        }
    }
}

fn scaled<'a>(cells: impl ExactSizeIterator<Item = &'a FeatureValue>, term: usize) -> FeatureEncoder {
    let rows = cells.len() as f64;
    let known =
        Vec::from_iter(cells.filter_map(|cell| if let FeatureValue::Number(number) = cell { *number } else { None }));
    let mean = known.iter().map(|number| number / known.len() as f64).sum::<f64>();
    // Divided by all the rows, because a null counts as the mean.
    let deviation = (known.iter().map(|number| (number - mean).powi(2)).sum::<f64>() / rows).sqrt();
    // A constant feature's deviation is only rounding error, and dividing by it would turn that error into a signal.
    let scale = if deviation > 1e-9 * mean.abs() { deviation.min(f64::MAX) } else { 1.0 };
    FeatureEncoder::Scaled { term, mean, scale }
}

/// Gives each of the commonest categories a term, numbered from `first`.
fn one_hot<'a>(cells: impl Iterator<Item = &'a FeatureValue>, first: usize) -> FeatureEncoder {
    let mut counts = BTreeMap::<_, usize>::new();
    for cell in cells {
        if let FeatureValue::Categories(values) = cell {
            for value in values {
                *counts.entry(value).or_default() += 1;
            }
        }
    }
    let mut commonest = Vec::from_iter(counts);
    commonest.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    commonest.truncate(MAX_CATEGORIES);
    commonest.sort();
    FeatureEncoder::OneHot(commonest.into_iter().map(|(value, _)| value.clone()).zip(first..).collect())
}
