//! Logistic regression.

mod encoding;
mod fit;
mod scores;
mod stored;
#[cfg(test)]
mod tests;
mod train;

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, RecordBatch, StringArray};
use arrow::error::ArrowError;
use encoding::{Encoding, Feature, Kind};
use fit::Weights;
use indexmap::IndexMap;
use serde::Serialize;
use serde_json::Value as Json;
use tidemark_plan::{PredictionOutput, Predictor};
use tidemark_types::{Column, RowsBuilder, Type, Value};
pub use train::Examples;

use crate::LearnError;

#[derive(Debug)]
pub struct Classifier {
    /// In the order of their names.
    classes: Vec<String>,
    encoding: Encoding,
    weights: Weights,
}

#[derive(Debug, Serialize)]
pub struct Prediction<'a> {
    pub prediction: &'a str,
    pub probability: f64,
    pub probabilities: IndexMap<&'a str, f64>,
}

impl Classifier {
    /// The rows have the features by name.
    pub fn predict(&self, rows: &RecordBatch) -> Result<Vec<Prediction<'_>>, ArrowError> {
        let prediction = |row| {
            let chances = self.weights.probabilities(&self.encoding.encode(&row));
            let best = scores::likeliest(&chances);
            let probabilities = self.classes.iter().map(String::as_str).zip(chances.iter().copied()).collect();
            Prediction { prediction: &self.classes[best], probability: chances[best], probabilities }
        };
        Ok(encoding::read(&self.encoding.features, rows)?.into_iter().map(prediction).collect())
    }

    /// Each object must name every feature, so that a misspelled one does not pass for a null.
    pub fn predict_json(&self, objects: &[Json]) -> Result<Vec<Prediction<'_>>, LearnError> {
        let features = &self.encoding.features;
        let column =
            |it: &Feature| Column::optional(&it.name, if it.kind == Kind::Number { Type::Float } else { Type::List });
        let mut rows = RowsBuilder::new(&Vec::from_iter(features.iter().map(column)));
        for object in objects {
            let cell = |feature: &Feature| {
                let given = object.get(&feature.name).ok_or_else(|| {
                    let all = Vec::from_iter(features.iter().map(|it| it.name.as_str())).join(", ");
                    format!("`{}` is missing; give each of {all}, as null if it is not known", feature.name)
                })?;
                cell(feature.kind, given).ok_or_else(|| {
                    let what = if feature.kind == Kind::Number { "a number" } else { "a text or a list of texts" };
                    format!("the feature `{}` must be {what}, and is {given}", feature.name)
                })
            };
            rows.push(features.iter().map(cell).collect::<Result<Vec<_>, _>>().map_err(LearnError::Request)?)?;
        }
        Ok(self.predict(&rows.finish()?)?)
    }
}

impl Predictor for Classifier {
    fn derive(&self, wanted: &PredictionOutput, rows: &RecordBatch) -> Result<ArrayRef, ArrowError> {
        let all = self.predict(rows)?.into_iter();
        Ok(match wanted {
            PredictionOutput::Class => Arc::new(StringArray::from_iter_values(all.map(|it| it.prediction))),
            PredictionOutput::Probability(None) => {
                Arc::new(Float64Array::from_iter_values(all.map(|it| it.probability)))
            }
            PredictionOutput::Probability(Some(class)) => {
                Arc::new(Float64Array::from_iter(all.map(|it| it.probabilities.get(class.as_str()).copied())))
            }
        })
    }
}

/// A shell has only texts, so a number may be one, and a list may be one with commas.
fn cell(kind: Kind, given: &Json) -> Option<Value<'static>> {
    let text = |json: &Json| match json {
        Json::String(text) => Some(text.trim().to_owned()),
        Json::Number(number) if number.is_f64() => Some(number.as_f64()?.to_string()),
        Json::Number(_) | Json::Bool(_) => Some(json.to_string()),
        _ => None,
    };
    Some(match (kind, given) {
        (_, Json::Null) => Value::Null,
        (Kind::Number, Json::Bool(truth)) => Value::Float(u8::from(*truth).into()),
        (Kind::Number, _) => Value::Float(text(given)?.parse().ok().filter(|number: &f64| number.is_finite())?),
        (Kind::List, Json::Array(items)) => {
            Value::List(items.iter().map(|it| text(it).map(Some)).collect::<Option<_>>()?)
        }
        (Kind::List, _) => Value::List(text(given)?.split(',').map(|item| Some(item.trim().to_owned())).collect()),
        (Kind::Category, _) => Value::List(vec![Some(text(given)?)]),
    })
}
