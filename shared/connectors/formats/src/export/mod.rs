//! Results as files, a batch at a time, for `query`, the query route and exports.

mod text;

use std::mem::{replace, take};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use arrow::ipc::writer::StreamWriter;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use crate::json;
pub use text::{escape_formulas, map_text, unescape_formulas};

/// The size of a Parquet row group, which is held in memory while it is written.
const BYTES_PER_GROUP: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// CSV with no text that a spreadsheet would run as a formula.
    Csv,
    VerbatimCsv,
    /// An array, with one row to a line.
    Json,
    JsonLines,
    Parquet,
    /// The streaming form of Arrow's IPC.
    Arrow,
}

/// Encodes batches as one file. The bytes that `write` and `finish` return, in order, make up the file.
pub struct Encoder(State);

enum State {
    /// `header` is empty once it has been written.
    Csv {
        escape: fn(&str) -> String,
        header: Vec<u8>,
    },
    /// `row_prefix` opens the array before the first row, and is a comma after that.
    Json {
        row_prefix: &'static str,
    },
    JsonLines,
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    Arrow(Box<StreamWriter<Vec<u8>>>),
}

impl Encoder {
    pub fn new(format: Format, schema: &SchemaRef) -> Result<Self, ArrowError> {
        Ok(Self(match format {
            Format::Csv | Format::VerbatimCsv => {
                let escape = if format == Format::Csv { escape_formulas } else { str::to_owned };
                let header = csv(&RecordBatch::new_empty(Arc::clone(schema)), escape, true)?;
                State::Csv { escape, header }
            }
            Format::Json => State::Json { row_prefix: "[\n" },
            Format::JsonLines => State::JsonLines,
            Format::Parquet => {
                let properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
                let properties = properties.set_max_row_group_bytes(Some(BYTES_PER_GROUP)).build();
                State::Parquet(ArrowWriter::try_new(Vec::new(), Arc::clone(schema), Some(properties))?.into())
            }
            Format::Arrow => State::Arrow(StreamWriter::try_new(Vec::new(), schema)?.into()),
        }))
    }

    pub fn write(&mut self, rows: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
        let mut out = Vec::new();
        match &mut self.0 {
            State::Csv { escape, header } => out = [take(header), csv(rows, *escape, false)?].concat(),
            State::Json { row_prefix } => {
                for row in json::encode(rows)? {
                    out.extend_from_slice(replace(row_prefix, ",\n").as_bytes());
                    out.extend_from_slice(&row);
                }
            }
            State::JsonLines => {
                for row in json::encode(rows)? {
                    out.extend_from_slice(&row);
                    out.push(b'\n');
                }
            }
            State::Parquet(writer) => {
                writer.write(rows)?;
                out = take(writer.inner_mut());
            }
            State::Arrow(writer) => {
                writer.write(rows)?;
                out = take(writer.get_mut());
            }
        }
        Ok(out)
    }

    pub fn finish(self) -> Result<Vec<u8>, ArrowError> {
        Ok(match self.0 {
            State::Csv { header, .. } => header,
            State::Json { row_prefix: "[\n" } => "[\n]\n".into(),
            State::Json { .. } => "\n]\n".into(),
            State::JsonLines => Vec::new(),
            State::Parquet(writer) => writer.into_inner()?,
            State::Arrow(writer) => writer.into_inner()?,
        })
    }
}

fn csv(rows: &RecordBatch, escape: fn(&str) -> String, has_header: bool) -> Result<Vec<u8>, ArrowError> {
    let mut writer = arrow::csv::WriterBuilder::new().with_header(has_header).build(Vec::new());
    writer.write(&map_text(rows, escape)?)?;
    Ok(writer.into_inner())
}
