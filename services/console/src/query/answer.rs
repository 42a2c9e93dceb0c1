//! The result of a query, as the body of a response. The body is sent only once it is whole, so that a query which
//! fails halfway can still be answered with an error status.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{FieldRef, Schema, SchemaRef};
use arrow::error::ArrowError;
use axum::http::{HeaderMap, header};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tidemark_formats::export::{Encoder, Format};
use tidemark_types::Type;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Form {
    Json,
    Csv,
    Arrow,
}

pub(crate) struct Answer {
    form: Form,
    schema: SchemaRef,
    encoder: Encoder,
    body: Vec<u8>,
}

impl Form {
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Csv => "text/csv",
            Self::Arrow => "application/vnd.apache.arrow.stream",
        }
    }

    /// The first format that the `Accept` header names, or else JSON.
    pub fn accepted(headers: &HeaderMap) -> Self {
        let accept = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let forms = [Self::Json, Self::Csv, Self::Arrow];
        let named = forms.into_iter().filter_map(|form| Some((accept.find(form.media_type())?, form)));
        named.min_by_key(|(position, _)| *position).map_or(Self::Json, |(_, form)| form)
    }
}

impl Answer {
    pub fn new(form: Form, schema: &Schema) -> Result<Self, ArrowError> {
        let schema = with_distinct_names(schema);
        let (format, opening) = match form {
            Form::Json => (Format::Json, format!(r#"{{"columns":{},"rows":"#, columns(&schema))),
            Form::Csv => (Format::Csv, String::new()),
            Form::Arrow => (Format::Arrow, String::new()),
        };
        Ok(Self { form, encoder: Encoder::new(format, &schema)?, schema, body: opening.into() })
    }

    /// Appends rows, and returns the size of the body so far.
    pub fn add(&mut self, rows: &RecordBatch) -> Result<usize, ArrowError> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows())).with_match_field_names(false);
        let rows = RecordBatch::try_new_with_options(Arc::clone(&self.schema), rows.columns().to_vec(), &options)?;
        self.body.extend(self.encoder.write(&rows)?);
        Ok(self.body.len())
    }

    pub fn finish(mut self, is_truncated: bool) -> Result<Vec<u8>, ArrowError> {
        self.body.extend(self.encoder.finish()?);
        if self.form == Form::Json {
            self.body.extend(format!(",\"truncated\":{is_truncated}}}\n").bytes());
        }
        Ok(self.body)
    }
}

/// Renames repeated columns: a join can give two called `id`, of which a JSON object would keep only one. The second
/// becomes `id_2`, or `id_3` if the result has an `id_2` of its own.
fn with_distinct_names(schema: &Schema) -> SchemaRef {
    let mut taken = HashSet::new();
    let renamed = |field: &FieldRef| {
        let numbered = (2..).map(|number| format!("{}_{number}", field.name()));
        let others = numbered.filter(|name| schema.index_of(name).is_err());
        let name = std::iter::once(field.name().clone()).chain(others).find(|name| taken.insert(name.clone()));
        field.as_ref().clone().with_name(name.unwrap_or_default()).with_nullable(true)
    };
    Arc::new(Schema::new(Vec::from_iter(schema.fields().iter().map(renamed))))
}

/// The name and type of each column. Types are named as in the pipeline file, or else as Arrow does.
fn columns(schema: &Schema) -> Value {
    let column = |field: &FieldRef| {
        let ty = Type::holding(field.data_type()).map_or_else(|| field.data_type().to_string(), |ty| ty.to_string());
        json!({"name": field.name(), "type": ty})
    };
    schema.fields().iter().map(column).collect()
}
