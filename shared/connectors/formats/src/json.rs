//! Rows as JSON objects. Nulls are written out, and times are RFC 3339.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{SchemaRef, TimestampMicrosecondType};
use arrow::error::ArrowError;
use arrow::json::ReaderBuilder;
use arrow::json::writer::{EncoderOptions, NullableEncoder, make_encoder};
use bytes::Bytes;
use tidemark_schema::Table;
use tidemark_types::conform;

/// The output buffer is sized from the first row, but for no more than this many bytes to a row.
const TYPICAL_ROW_BYTES: usize = 512;

/// Returns one JSON object for each row.
pub fn encode(rows: &RecordBatch) -> Result<Vec<Bytes>, ArrowError> {
    if rows.num_columns() == 0 {
        return Ok(vec![Bytes::from_static(b"{}"); rows.num_rows()]);
    }
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let fields = rows.schema_ref().fields();
    let mut writers = Vec::with_capacity(fields.len());
    for (field, values) in fields.iter().zip(rows.columns()) {
        let name = serde_json::to_string(field.name()).map_err(|error| ArrowError::JsonError(error.to_string()))?;
        writers.push(ColumnWriter {
            prefix: format!("{}{name}:", if writers.is_empty() { '{' } else { ',' }),
            encoder: make_encoder(field, values, &options)?,
            times: values.as_primitive_opt::<TimestampMicrosecondType>().map(|times| &times.values()[..]),
            last_time: None,
        });
    }
    let mut text = Vec::new();
    let mut ends = vec![0];
    for row in 0..rows.num_rows() {
        for writer in &mut writers {
            writer.write(row, &mut text);
        }
        text.push(b'}');
        ends.push(text.len());
        if row == 0 {
            text.reserve((text.len() * 9 / 8).min(TYPICAL_ROW_BYTES) * (rows.num_rows() - 1));
        }
    }
    let text = Bytes::from(text);
    Ok(ends.windows(2).map(|object| text.slice(object[0]..object[1])).collect())
}

/// Writes one column as a member of each row's object.
struct ColumnWriter<'a> {
    /// `{` or `,`, then the quoted name and a colon.
    prefix: String,
    encoder: NullableEncoder<'a>,
    /// The column's values, if they are timestamps.
    times: Option<&'a [i64]>,
    /// The last timestamp written, and where its text is in the output. Formatting a time is slow, and the results of a
    /// window share their times.
    last_time: Option<(i64, Range<usize>)>,
}

impl ColumnWriter<'_> {
    fn write(&mut self, row: usize, text: &mut Vec<u8>) {
        text.extend_from_slice(self.prefix.as_bytes());
        match (self.times.map(|times| times[row]), &self.last_time) {
            _ if self.encoder.is_null(row) => text.extend_from_slice(b"null"),
            (Some(time), Some((last, written))) if time == *last => text.extend_from_within(written.clone()),
            (time, _) => {
                let from = text.len();
                self.encoder.encode(row, text);
                self.last_time = time.map(|time| (time, from..text.len()));
            }
        }
    }
}

/// The key of each row, as a JSON object of the table's key columns. Empty if the table has none, unless its rows have
/// revisions: those replace each other by key, so they all get the key `{}`.
pub fn keys(table: &Table, rows: &RecordBatch) -> Result<Vec<Bytes>, ArrowError> {
    if table.key.is_empty() && !table.has_revisions() {
        Ok(Vec::new())
    } else {
        encode(&conform(rows, &table.key_schema())?)
    }
}

/// Decodes one row from each message. Fails as a whole if any message is bad.
pub fn decode(schema: &SchemaRef, messages: &[impl AsRef<[u8]>]) -> Result<RecordBatch, ArrowError> {
    if schema.fields().is_empty() && messages.iter().all(|message| message.as_ref() == b"{}") {
        let options = RecordBatchOptions::new().with_row_count(Some(messages.len()));
        return RecordBatch::try_new_with_options(Arc::clone(schema), Vec::new(), &options);
    }
    let mut decoder = ReaderBuilder::new(Arc::clone(schema)).with_batch_size(messages.len() + 1).build_decoder()?;
    for (index, message) in messages.iter().map(AsRef::as_ref).enumerate() {
        let consumed = decoder.decode(message)?;
        let is_one_object = consumed == message.len() && !decoder.has_partial_record() && decoder.len() == index + 1;
        if !is_one_object {
            return Err(ArrowError::JsonError("it is not exactly one object".to_owned()));
        }
    }
    Ok(decoder.flush()?.unwrap_or_else(|| RecordBatch::new_empty(Arc::clone(schema))))
}
