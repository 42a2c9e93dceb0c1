//! Writes a classifier as a table and reads it back: a row for each class of each term, and last the intercept's rows.

use arrow::array::RecordBatch;
use tidemark_schema::columns;
use tidemark_types::{ColumnView, RowsBuilder, Value};

use super::encoding::{Encoding, Feature, FeatureEncoder, FeatureKind};
use super::{Classifier, Weights};
use crate::LearnError;

// The positions of the stored table's columns.
const KIND: usize = 0;
const FEATURE: usize = 1;
const CATEGORY: usize = 2;
const CLASS: usize = 3;
const WEIGHT: usize = 4;
const MEAN: usize = 5;
const SCALE: usize = 6;

const INTERCEPT: &str = "intercept";
const KINDS: [(FeatureKind, &str); 3] =
    [(FeatureKind::Number, "number"), (FeatureKind::Category, "category"), (FeatureKind::List, "list")];

impl Classifier {
    pub fn to_rows(&self) -> Result<RecordBatch, LearnError> {
        let mut rows = RowsBuilder::new(&columns::classifier());
        let mut push = |term_cells: [Option<&str>; 3], term: usize, scaling: [Value<'static>; 2]| {
            self.classes.iter().zip(self.weights.of(term)).try_for_each(|(class, weight)| {
                let class_and_weight = [class.as_str().into(), Value::Float(*weight)];
                rows.push(term_cells.map(Value::from).into_iter().chain(class_and_weight).chain(scaling.clone()))
            })
        };
        for (feature, encoder) in self.encoding.features.iter().zip(&self.encoding.encoders) {
            let kind = KINDS.into_iter().find(|(kind, _)| *kind == feature.kind).map(|(_, name)| name);
            let scaling = match *encoder {
                FeatureEncoder::Scaled { mean, scale, .. } => [mean, scale].map(Value::Float),
                FeatureEncoder::OneHot(_) => [Value::Null, Value::Null],
            };
            for (term, value) in encoder.terms() {
                push([kind, Some(&feature.name), value], term, scaling.clone())?;
            }
        }
        push([Some(INTERCEPT), None, None], self.encoding.terms, [Value::Null, Value::Null])?;
        Ok(rows.finish()?)
    }

    pub fn from_rows(batches: &[RecordBatch]) -> Result<Self, LearnError> {
        let mut rows = Vec::new();
        for batch in batches {
            rows.extend(ColumnView::rows(batch)?);
        }
        Self::read(&rows).ok_or(LearnError::Damaged)
    }

    /// `None` if the rows are not what [`Self::to_rows`] writes.
    fn read(rows: &[Vec<Value<'_>>]) -> Option<Self> {
        let text = |cell: &Value<'_>| if let Value::Text(text) = cell { Some(text.to_string()) } else { None };
        let float = |cell: &Value<'_>| if let Value::Float(float) = cell { Some(*float) } else { None };
        let intercepts = rows.iter().filter(|row| row[KIND] == INTERCEPT.into());
        let classes: Vec<_> = intercepts.map(|row| text(&row[CLASS])).collect::<Option<_>>()?;
        if classes.len() < 2 {
            return None;
        }
        let values: Vec<_> = rows.iter().map(|row| float(&row[WEIGHT])).collect::<Option<_>>()?;
        let mut encoding = Encoding::default();
        let terms_without_intercept = rows.len() / classes.len() - 1;
        for (term, row) in rows.iter().step_by(classes.len()).take(terms_without_intercept).enumerate() {
            let name = text(&row[FEATURE])?;
            let (kind, _) = KINDS.into_iter().find(|(_, name)| row[KIND] == (*name).into())?;
            if encoding.features.last().is_none_or(|feature| feature.name != name) {
                encoding.features.push(Feature { name, kind });
                encoding.encoders.push(match kind {
                    FeatureKind::Number => {
                        FeatureEncoder::Scaled { term, mean: float(&row[MEAN])?, scale: float(&row[SCALE])? }
                    }
                    _ => FeatureEncoder::OneHot(Default::default()),
                });
            }
            if let Some(FeatureEncoder::OneHot(known)) = encoding.encoders.last_mut() {
                known.insert(text(&row[CATEGORY]), term);
            }
            encoding.terms += 1;
        }
        Some(Self { weights: Weights { classes: classes.len(), values }, classes, encoding })
    }
}
