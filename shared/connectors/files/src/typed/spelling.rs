//! Takes Arrow values and gives JSON: for a nested value, for a value that cannot be cast, and for rejected rows.

use std::io::Write;
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, AsArray, RecordBatch, UnionArray};
use arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type, UnionFields};
use arrow::error::ArrowError;
use arrow::json::writer::{
    Encoder, EncoderFactory, EncoderOptions, LineDelimited, NullableEncoder, WriterBuilder, make_encoder,
};

/// One row as an object, with its nulls written out so that no column goes missing.
pub(crate) fn json_object(rows: &RecordBatch, row: usize) -> Result<Vec<u8>, ArrowError> {
    let builder = WriterBuilder::new().with_explicit_nulls(true).with_encoder_factory(Arc::new(LosslessEncoders));
    let mut writer = builder.build::<_, LineDelimited>(Vec::new());
    writer.write(&rows.slice(row, 1))?;
    writer.finish()?;
    Ok(writer.into_inner().trim_ascii_end().to_vec())
}

pub(super) fn encoder<'a>(field: &'a FieldRef, array: &'a dyn Array) -> Result<NullableEncoder<'a>, ArrowError> {
    static OPTIONS: LazyLock<EncoderOptions> = LazyLock::new(|| {
        EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(LosslessEncoders))
    });
    make_encoder(field, array, &OPTIONS)
}

/// Replaces those of Arrow's encoders that lose information. They turn an infinity into null, and text that an old
/// writer has not marked as text into hex. Arrow has no encoder for a union.
#[derive(Debug)]
struct LosslessEncoders;

struct FnEncoder<F>(F);

impl<F: FnMut(usize, &mut Vec<u8>) -> std::io::Result<()>> Encoder for FnEncoder<F> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        // A vector takes all that is written to it.
        let _ = self.0(row, out);
    }
}

impl EncoderFactory for LosslessEncoders {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let encoder: Box<dyn Encoder + 'a> = match array.data_type() {
            DataType::Float32 => {
                Box::new(FnEncoder(|row, out: &mut _| write_float(array.as_primitive::<Float32Type>().value(row), out)))
            }
            DataType::Float64 => {
                Box::new(FnEncoder(|row, out: &mut _| write_float(array.as_primitive::<Float64Type>().value(row), out)))
            }
            DataType::Binary => Box::new(FnEncoder(|row, out: &mut Vec<u8>| {
                Ok(serde_json::to_writer(out, &tidemark_types::printable(array.as_binary::<i32>().value(row)))?)
            })),
            DataType::Union(branches, _) => union_encoder(array.as_union(), branches)?,
            _ => return Ok(None),
        };
        Ok(Some(NullableEncoder::new(encoder, array.logical_nulls())))
    }
}

fn union_encoder<'a>(union: &'a UnionArray, branches: &'a UnionFields) -> Result<Box<dyn Encoder + 'a>, ArrowError> {
    let branches = branches.iter().filter(|(_, field)| *field.data_type() != DataType::Null);
    let encoders = branches.map(|(id, field)| Ok((id, encoder(field, union.child(id))?)));
    let mut encoders = encoders.collect::<Result<Vec<_>, ArrowError>>()?;
    Ok(Box::new(FnEncoder(move |row, out: &mut Vec<u8>| {
        match encoders.iter_mut().find(|(id, _)| *id == union.type_id(row)) {
            Some((_, branch)) => branch.encode(union.value_offset(row), out),
            None => out.extend(b"null"),
        }
        Ok(())
    })))
}

/// Writes a float as JSON. NaN becomes null, because pandas and NumPy mean a missing value by it.
fn write_float(value: impl std::fmt::Debug + Copy + Into<f64>, out: &mut Vec<u8>) -> std::io::Result<()> {
    match value.into() {
        wide if wide.is_nan() => write!(out, "null"),
        wide if wide.is_infinite() => write!(out, "\"{value:?}\""),
        _ => write!(out, "{value:?}"),
    }
}
