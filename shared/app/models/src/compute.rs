//! Takes a model and a snapshot of its inputs, and gives its new rows as *staged* files: written to the lake but not
//! committed, so that they can be checked before any reader sees them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::SchemaRef;
use futures::StreamExt;
use tidemark_config::{Model, Product, Work};
use tidemark_delta::{StagedEdition, Writer};
use tidemark_learn::TrainingSummary;
use tidemark_types::ColumnView;

use crate::learn::TrainingRun;
use crate::snapshot::Snapshot;
use crate::{ModelError, Settings};

pub(crate) async fn compute(
    product: &Product,
    model: &Model,
    settings: &Settings,
    snapshot: &Snapshot,
    writer: &Writer,
) -> Result<(StagedEdition, Option<TrainingSummary>), ModelError> {
    let training = TrainingRun { product, sql: &model.sql, settings, snapshot, writer };
    match &model.work {
        Work::Store => {}
        Work::Classify(spec) => return training.classify(spec).await,
        Work::Recommend(spec) => return training.recommend(spec).await,
        Work::GatherScores => return Ok((training.gather_scores().await?, None)),
    }
    let schema = product.table.schema();
    let staging = async |session: &tidemark_delta::Session| {
        writer.stage_whole(session.run(&model.sql).await?.map(|rows| cast_for_storage(&rows?, &schema))).await
    };
    let rows = snapshot.with_session(settings, &product.table, None, &product.inputs, staging).await?;
    Ok((rows, None))
}

/// Casts the rows to the table's types. A value that the lake, Postgres or JSON cannot hold is an error, never a null.
fn cast_for_storage(rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ModelError> {
    let strictly = CastOptions { safe: false, ..CastOptions::default() };
    let mut columns = Vec::new();
    for field in schema.fields() {
        let values = rows.column(rows.schema_ref().index_of(field.name())?);
        let values = cast_with_options(values, field.data_type(), &strictly)?;
        if let Some(why) = ColumnView::why_unstorable(&values)? {
            return Err(ModelError::Unstorable { column: field.name().clone(), why });
        }
        columns.push(values);
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}
