//! Logistic regression: takes a row's features and gives the probability of each class.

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
use encoding::{Encoding, Feature, FeatureKind};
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
    /// Sorted by name.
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
    /// Predicts the class of each row. Each feature is read from the column of the same name.
    pub fn predict(&self, rows: &RecordBatch) -> Result<Vec<Prediction<'_>>, ArrowError> {
        let prediction = |row| {
            let by_class = self.weights.probabilities(&self.encoding.encode(&row));
            let best = scores::argmax(&by_class);
            let probabilities = self.classes.iter().map(String::as_str).zip(by_class.iter().copied()).collect();
            Prediction { prediction: &self.classes[best], probability: by_class[best], probabilities }
        };
        Ok(encoding::read(&self.encoding.features, rows)?.into_iter().map(prediction).collect())
    }

    /// Predicts the class of each JSON object. An object must name every feature, so that a misspelled one does not
    /// pass for a null.
    pub fn predict_json(&self, objects: &[Json]) -> Result<Vec<Prediction<'_>>, LearnError> {
        let features = &self.encoding.features;
        let column = |feature: &Feature| {
            let ty = if feature.kind == FeatureKind::Number { Type::Float } else { Type::List };
            Column::optional(&feature.name, ty)
        };
        let mut rows = RowsBuilder::new(&Vec::from_iter(features.iter().map(column)));
        for object in objects {
            let value_of = |feature: &Feature| {
                let given = object.get(&feature.name).ok_or_else(|| {
                    let all = Vec::from_iter(features.iter().map(|feature| feature.name.as_str())).join(", ");
                    format!("`{}` is missing; give each of {all}, as null if it is not known", feature.name)
                })?;
                parse_feature(feature.kind, given).ok_or_else(|| {
                    let what =
                        if feature.kind == FeatureKind::Number { "a number" } else { "a text or a list of texts" };
                    format!("the feature `{}` must be {what}, and is {given}", feature.name)
                })
            };
            let values = features.iter().map(value_of).collect::<Result<Vec<_>, _>>();
            rows.push(values.map_err(LearnError::Request)?)?;
        }
        Ok(self.predict(&rows.finish()?)?)
    }
}

impl Predictor for Classifier {
    fn derive(&self, wanted: &PredictionOutput, rows: &RecordBatch) -> Result<ArrayRef, ArrowError> {
        let predictions = self.predict(rows)?.into_iter();
        Ok(match wanted {
            PredictionOutput::Class => Arc::new(StringArray::from_iter_values(predictions.map(|row| row.prediction))),
            PredictionOutput::Probability(None) => {
                Arc::new(Float64Array::from_iter_values(predictions.map(|row| row.probability)))
            }
            PredictionOutput::Probability(Some(class)) => {
                let of_class = predictions.map(|row| row.probabilities.get(class.as_str()).copied());
                Arc::new(Float64Array::from_iter(of_class))
            }
        })
    }
}

/// Reads a feature's value from JSON, giving a single category as a list of one. `tidemark predict year=1995` can send
/// only texts, so a number may be given as `"1995"`, and a list as `"Drama, Comedy"`.
fn parse_feature(kind: FeatureKind, given: &Json) -> Option<Value<'static>> {
    let text = |json: &Json| match json {
        Json::String(text) => Some(text.trim().to_owned()),
        Json::Number(number) if number.is_f64() => Some(number.as_f64()?.to_string()),
        Json::Number(_) | Json::Bool(_) => Some(json.to_string()),
        _ => None,
    };
    Some(match (kind, given) {
        (_, Json::Null) => Value::Null,
        (FeatureKind::Number, Json::Bool(truth)) => Value::Float(u8::from(*truth).into()),
        (FeatureKind::Number, _) => Value::Float(text(given)?.parse().ok().filter(|number: &f64| number.is_finite())?),
        (FeatureKind::List, Json::Array(items)) => {
            Value::List(items.iter().map(|item| text(item).map(Some)).collect::<Option<_>>()?)
        }
        (FeatureKind::List, _) => {
            Value::List(text(given)?.split(',').map(|item| Some(item.trim().to_owned())).collect())
        }
        (FeatureKind::Category, _) => Value::List(vec![Some(text(given)?)]),
    })
}
