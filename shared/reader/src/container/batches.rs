//! Arrow batches as JSON Lines.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{DataType, FieldRef, Fields, Float32Type, Float64Type};
use arrow::error::ArrowError;
use arrow::json::writer::{Encoder, EncoderFactory, EncoderOptions, LineDelimited, NullableEncoder, WriterBuilder};
use tidemark_values::Type;

/// One object for each row, with its nulls written out so that no column goes missing.
pub fn json_lines(rows: &RecordBatch, out: &mut dyn Write) -> Result<(), ArrowError> {
    let builder = WriterBuilder::new().with_explicit_nulls(true).with_encoder_factory(Arc::new(Faithful));
    let mut writer = builder.build::<_, LineDelimited>(out);
    writer.write(rows).and_then(|()| writer.finish())
}

pub(super) fn declared_types(fields: &Fields, prefix: &str) -> Vec<(String, Type)> {
    let of = |field: &FieldRef| {
        let path = format!("{prefix}{}", field.name());
        let values = if let DataType::Dictionary(_, values) = field.data_type() { values } else { field.data_type() };
        match values {
            DataType::Struct(within) => declared_types(within, &format!("{path}.")),
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => vec![(path, Type::Text)],
            &(DataType::Decimal32(precision, scale @ 0..)
            | DataType::Decimal64(precision, scale @ 0..)
            | DataType::Decimal128(precision, scale @ 0..)) => {
                vec![(path, Type::Decimal { precision, scale: scale.cast_unsigned() })]
            }
            _ => Vec::new(),
        }
    };
    fields.iter().flat_map(of).collect()
}

/// Arrow's own encoders turn an infinity into null, and text that an old writer has not marked as text into hex.
#[derive(Debug)]
struct Faithful;

struct ByFunction<F>(F);

impl<F: FnMut(usize, &mut Vec<u8>) -> std::io::Result<()>> Encoder for ByFunction<F> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        // A vector takes all that is written to it.
        let _ = self.0(row, out);
    }
}

impl EncoderFactory for Faithful {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let encoder: Box<dyn Encoder + 'a> = match array.data_type() {
            DataType::Float32 => {
                Box::new(ByFunction(|row, out: &mut _| float(array.as_primitive::<Float32Type>().value(row), out)))
            }
            DataType::Float64 => {
                Box::new(ByFunction(|row, out: &mut _| float(array.as_primitive::<Float64Type>().value(row), out)))
            }
            DataType::Binary => Box::new(ByFunction(|row, out: &mut Vec<u8>| {
                Ok(serde_json::to_writer(out, &tidemark_values::printable(array.as_binary::<i32>().value(row)))?)
            })),
            _ => return Ok(None),
        };
        Ok(Some(NullableEncoder::new(encoder, array.nulls().cloned())))
    }
}

fn float(value: impl std::fmt::Debug + Copy + Into<f64>, out: &mut Vec<u8>) -> std::io::Result<()> {
    if value.into().is_finite() { write!(out, "{value:?}") } else { write!(out, "\"{value:?}\"") }
}
