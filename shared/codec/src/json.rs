//! Rows as JSON objects. Nulls are written out, and times are RFC 3339.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use arrow::json::writer::LineDelimited;
use arrow::json::{ReaderBuilder, WriterBuilder};
use bytes::Bytes;
use tidemark_pipeline::Table;
use tidemark_values::conform;

/// One object for each row.
pub fn encode(rows: &RecordBatch) -> Result<Vec<Bytes>, ArrowError> {
    if rows.num_columns() == 0 {
        return Ok(vec![Bytes::from_static(b"{}"); rows.num_rows()]);
    }
    let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
    writer.write(rows)?;
    let lines = Bytes::from(writer.into_inner());
    Ok(lines.split(|&byte| byte == b'\n').take(rows.num_rows()).map(|line| lines.slice_ref(line)).collect())
}

/// The key of each row of a table, as its messages have it. Empty if they have none.
pub fn keys(table: &Table, rows: &RecordBatch) -> Result<Vec<Bytes>, ArrowError> {
    if table.key.is_empty() && !table.has_revisions() {
        Ok(Vec::new())
    } else {
        encode(&conform(rows, &table.key_schema())?)
    }
}

/// All of the messages or none.
pub fn decode(schema: &SchemaRef, messages: &[impl AsRef<[u8]>]) -> Result<RecordBatch, ArrowError> {
    if schema.fields().is_empty() && messages.iter().all(|message| message.as_ref() == b"{}") {
        let options = RecordBatchOptions::new().with_row_count(Some(messages.len()));
        return RecordBatch::try_new_with_options(Arc::clone(schema), Vec::new(), &options);
    }
    let mut decoder = ReaderBuilder::new(Arc::clone(schema)).with_batch_size(messages.len() + 1).build_decoder()?;
    for (before, message) in messages.iter().map(AsRef::as_ref).enumerate() {
        if decoder.decode(message)? != message.len() || decoder.has_partial_record() || decoder.len() != before + 1 {
            return Err(ArrowError::JsonError("it is not exactly one object".to_owned()));
        }
    }
    Ok(decoder.flush()?.unwrap_or_else(|| RecordBatch::new_empty(Arc::clone(schema))))
}
