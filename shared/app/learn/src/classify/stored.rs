//! A classifier as a table: a row for each class of each term, and last those of the intercept.

use arrow::array::RecordBatch;
use tidemark_schema::columns;
use tidemark_types::{RowsBuilder, Value, View};

use super::encoding::{Code, Encoding, Feature, Kind};
use super::{Classifier, Weights};
use crate::LearnError;

const INTERCEPT: &str = "intercept";
const KINDS: [(Kind, &str); 3] = [(Kind::Number, "number"), (Kind::Category, "category"), (Kind::List, "list")];

impl Classifier {
    pub fn to_rows(&self) -> Result<RecordBatch, LearnError> {
        let mut rows = RowsBuilder::new(&columns::classifier());
        let mut push = |what: [Option<&str>; 3], term: usize, scaling: [Value<'static>; 2]| {
            self.classes.iter().zip(self.weights.of(term)).try_for_each(|(class, weight)| {
                let own = [class.as_str().into(), Value::Float(*weight)];
                rows.push(what.map(Value::from).into_iter().chain(own).chain(scaling.clone()))
            })
        };
        for (feature, code) in self.encoding.features.iter().zip(&self.encoding.codes) {
            let kind = KINDS.into_iter().find(|(kind, _)| *kind == feature.kind).map(|(_, name)| name);
            let scaling = match *code {
                Code::Scaled { mean, scale, .. } => [mean, scale].map(Value::Float),
                Code::OneHot(_) => [Value::Null, Value::Null],
            };
            for (term, value) in code.terms() {
                push([kind, Some(&feature.name), value], term, scaling.clone())?;
            }
        }
        push([Some(INTERCEPT), None, None], self.encoding.terms, [Value::Null, Value::Null])?;
        Ok(rows.finish()?)
    }

    pub fn from_rows(batches: &[RecordBatch]) -> Result<Self, LearnError> {
        let mut rows = Vec::new();
        for batch in batches {
            rows.extend(View::rows(batch)?);
        }
        Self::read(&rows).ok_or(LearnError::Damaged)
    }

    fn read(rows: &[Vec<Value<'_>>]) -> Option<Self> {
        let text = |cell: &Value<'_>| if let Value::Text(text) = cell { Some(text.to_string()) } else { None };
        let float = |cell: &Value<'_>| if let Value::Float(float) = cell { Some(*float) } else { None };
        let intercepts = rows.iter().filter(|row| row[0] == INTERCEPT.into());
        let classes: Vec<_> =
            intercepts.map(|row| text(&row[3])).collect::<Option<_>>().filter(|all: &Vec<_>| all.len() > 1)?;
        let values: Vec<_> = rows.iter().map(|row| float(&row[4])).collect::<Option<_>>()?;
        let mut encoding = Encoding::default();
        for (term, row) in rows.iter().step_by(classes.len()).take(rows.len() / classes.len() - 1).enumerate() {
            let (name, (kind, _)) = (text(&row[1])?, KINDS.into_iter().find(|(_, name)| row[0] == (*name).into())?);
            if encoding.features.last().is_none_or(|feature| feature.name != name) {
                encoding.features.push(Feature { name, kind });
                encoding.codes.push(match kind {
                    Kind::Number => Code::Scaled { term, mean: float(&row[5])?, scale: float(&row[6])? },
                    _ => Code::OneHot(Default::default()),
                });
            }
            if let Some(Code::OneHot(known)) = encoding.codes.last_mut() {
                known.insert(text(&row[2]), term);
            }
            encoding.terms += 1;
        }
        Some(Self { weights: Weights { classes: classes.len(), values }, classes, encoding })
    }
}
