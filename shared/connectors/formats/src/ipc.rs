//! Many rows to a message. Each message is a whole Arrow IPC stream, so that any Arrow library reads it by itself.

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::Schema;
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow::ipc::{Message, MetadataVersion, root_as_message};
use bytes::Bytes;
use tidemark_types::Type;

/// The first bytes of every Arrow message. No Avro or JSON message begins with them.
pub const MAGIC: [u8; 4] = [0xff; 4];
const END: [u8; 8] = [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0];
/// Within what Kafka's clients fetch at once by default. A message exceeds it only if its one row does.
const MAX_MESSAGE_BYTES: usize = 1_000_000;
/// The alignment that decimals need. The default, 64, would be most of a short message.
const ALIGNMENT: usize = 16;

/// Appends `rows` to `messages`, split over as many messages as the size limit requires.
pub(crate) fn encode(rows: &RecordBatch, messages: &mut Vec<Bytes>) -> Result<(), ArrowError> {
    let options = IpcWriteOptions::try_new(ALIGNMENT, false, MetadataVersion::V5)?;
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), rows.schema_ref(), options)?;
    writer.write(rows)?;
    let message = writer.into_inner()?;
    let count = rows.num_rows();
    if message.len() <= MAX_MESSAGE_BYTES || count == 1 {
        messages.push(message.into());
        return Ok(());
    }
    let parts = message.len().div_ceil(MAX_MESSAGE_BYTES);
    let rows_per_part = count.div_ceil(parts);
    for first in (0..count).step_by(rows_per_part) {
        let part = rows.slice(first, rows_per_part.min(count - first));
        encode(&part, messages)?;
    }
    Ok(())
}

/// The rows of one message, as they were written.
pub fn decode(message: &[u8]) -> Result<RecordBatch, ArrowError> {
    check_framing(message)?;
    let read = || StreamDecoder::new().decode(&mut Buffer::from_slice_ref(message))?.ok_or_else(not_one_batch);
    // Arrow trusts some of the lengths in a message, and panics if they are wrong.
    let rows = catch_unwind(AssertUnwindSafe(read))
        .unwrap_or_else(|_| Err(ArrowError::IpcError("it is damaged".to_owned())))?;
    // A batch with no columns, or with a type like Arrow's `Null`, could claim billions of rows in a few bytes. The
    // types that streams have all take room for each row.
    let has_column_type = |field: &arrow::datatypes::FieldRef| {
        Type::holding(field.data_type()).is_some_and(|ty| ty.arrow() == *field.data_type())
    };
    let fields = rows.schema_ref().fields();
    if fields.is_empty() || !fields.iter().all(has_column_type) {
        return Err(ArrowError::IpcError("it has a column of a type that no stream has, or none".to_owned()));
    }
    Ok(rows)
}

/// Checks that a message is a schema, one batch, and the end marker. Compression is refused, because Arrow would
/// allocate whatever size the message claims.
fn check_framing(message: &[u8]) -> Result<(), ArrowError> {
    let (schema, rest) = split_part(message).ok_or_else(not_one_batch)?;
    let (batch, rest) = split_part(rest).ok_or_else(not_one_batch)?;
    if schema.header_as_schema().is_none() || rest != END {
        return Err(not_one_batch());
    }
    let batch = batch.header_as_record_batch().ok_or_else(not_one_batch)?;
    match batch.compression() {
        Some(_) => Err(ArrowError::IpcError("it is compressed; leave that to Kafka".to_owned())),
        None => Ok(()),
    }
}

/// The header of a stream's next part, and what follows its body.
fn split_part(stream: &[u8]) -> Option<(Message<'_>, &[u8])> {
    let (length, rest) = stream.strip_prefix(&MAGIC)?.split_first_chunk()?;
    let (header, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    let header = root_as_message(header).ok()?;
    let body_length = usize::try_from(header.bodyLength()).ok()?;
    Some((header, rest.get(body_length..)?))
}

fn not_one_batch() -> ArrowError {
    ArrowError::IpcError("it is not a whole stream of one batch".to_owned())
}

/// Fails if the rows have a column that `schema` lacks, or whose type does not fit into the type in `schema`. Reading
/// on would lose values.
pub(crate) fn check_fits(rows: &RecordBatch, schema: &Schema) -> Result<(), ArrowError> {
    for written in rows.schema_ref().fields() {
        let current = schema.field_with_name(written.name())?;
        let types = Type::holding(written.data_type()).zip(Type::holding(current.data_type()));
        if !types.is_some_and(|(written, now)| written.fits(now)) {
            return Err(ArrowError::SchemaError(format!("`{}` has another type", written.name())));
        }
    }
    Ok(())
}
