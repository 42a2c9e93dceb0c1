//! Running a model's SQL into staged files.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::SchemaRef;
use futures::StreamExt;
use tidemark_config::{Model, Product, Work};
use tidemark_delta::{Replacement, Writer};
use tidemark_learn::Summary;
use tidemark_types::View;

use crate::learn::Lesson;
use crate::snapshot::Snapshot;
use crate::{ModelError, Settings};

pub(crate) async fn compute(
    (product, model): (&Product, &Model),
    settings: &Settings,
    snapshot: &Snapshot,
    writer: &Writer,
) -> Result<(Replacement, Option<Summary>), ModelError> {
    let lesson = Lesson { product, sql: &model.sql, settings, snapshot, writer };
    match &model.work {
        Work::Store => {}
        Work::Classify(spec) => return lesson.classify(spec).await,
        Work::Recommend(spec) => return lesson.recommend(spec).await,
        Work::GatherScores => return Ok((lesson.gather_scores().await?, None)),
    }
    let schema = product.table.schema();
    let staging = async |session: &tidemark_delta::Session| {
        writer.stage_whole(session.run(&model.sql).await?.map(|rows| storable(&rows?, &schema))).await
    };
    Ok((snapshot.work(settings, (&product.table, None), &product.inputs, staging).await?, None))
}

/// The rows in the table's own types. A value that the lake, Postgres or JSON cannot hold is an error, and never a null.
fn storable(rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ModelError> {
    let (strictly, mut columns) = (CastOptions { safe: false, ..CastOptions::default() }, Vec::new());
    for field in schema.fields() {
        let values = rows.column(rows.schema_ref().index_of(field.name())?);
        let values = cast_with_options(values, field.data_type(), &strictly)?;
        if let Some(why) = View::unstorable(&values)? {
            return Err(ModelError::Unstorable { column: field.name().clone(), why });
        }
        columns.push(values);
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}
