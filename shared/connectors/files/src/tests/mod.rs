mod containers;
mod csv;
mod fuzz;
mod json;
mod rules;
mod styles;

use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use tidemark_config::Pipeline;
use tidemark_plan::Stream;
use tidemark_schema::{LoadSource, ReadAs, Receipt, RowError, Status};
use tidemark_types::{Timestamp, printable};

use crate::*;

const FIELDS: &str = "
    key: code
    time: at
    fields:
      city: {from: [Town]}
      code: {required: true, case: upper}
      sold: {type: int, required: true, min: 0}
      at: {type: timestamp, required: true}
";

const CLEAN: &str = "city,code,sold,at\n\"Köln, Mitte\",DE,3,2025-05-13 10:00:00\nWindhoek,NA,0,2025-05-13 11:30:00\n";
const CLEAN_ROWS: [&str; 2] = ["Köln, Mitte|DE|3|2025-05-13T10:00:00Z", "Windhoek|NA|0|2025-05-13T11:30:00Z"];

fn stream(more: &str) -> Arc<Stream> {
    stream_of(&format!("{FIELDS}    {more}"))
}

fn stream_of(body: &str) -> Arc<Stream> {
    Pipeline::parse(&format!("name: p\nstreams:\n  s: {body}"), Path::new("test")).unwrap().streams.remove(0)
}

fn options() -> Options {
    Options::new(Limits::default(), &std::env::temp_dir())
}

fn new_load(stream: &Stream, source: LoadSource) -> Load {
    let arrived = Timestamp::from_micros(1_750_000_000_000_000);
    let origin =
        Origin { source, file_name: Some("sales_20250907.csv".into()), digest: String::new(), bytes: 0, arrived };
    Load::new(uuid::Uuid::nil(), stream, origin)
}

struct Loaded {
    receipt: Receipt,
    chunks: Vec<Chunk>,
}

impl Loaded {
    /// The fields of the first chunk.
    fn rows(&self) -> Vec<String> {
        let rows = &self.chunks[0].rows;
        let names = rows.schema_ref().fields().iter().map(|field| field.name().as_str());
        show(rows, &names.filter(|name| !name.starts_with('_')).collect::<Vec<_>>())
    }

    fn rejects(&self, columns: &[&str]) -> Vec<String> {
        show(&self.chunks[0].rejects, columns)
    }

    fn read_as(&self) -> &ReadAs {
        self.receipt.read_as.as_ref().unwrap()
    }
}

fn load(stream: &Arc<Stream>, input: impl AsRef<[u8]>) -> Result<Loaded, ReadError> {
    load_with(stream, input, &options())
}

fn load_with(stream: &Arc<Stream>, input: impl AsRef<[u8]>, options: &Options) -> Result<Loaded, ReadError> {
    let mut load = new_load(stream, LoadSource::File);
    let survey = Survey::of(stream, &input.as_ref().to_vec().into(), &load, options)?;
    let (mut reader, mut chunks) = (survey.reader().expect("it was surveyed"), Vec::new());
    while !load.is_done() {
        let chunk = reader.next_chunk(&load).expect("what was surveyed is not refused");
        load.add_chunk(&chunk, &survey);
        chunks.push(chunk);
    }
    assert!(survey.rows == load.receipt.received && (!survey.is_one_chunk || chunks.len() == 1));
    Ok(Loaded { receipt: load.receipt, chunks })
}

/// Checks that a file has just the clean one's rows.
#[track_caller]
fn assert_clean(stream: &Arc<Stream>, input: impl AsRef<[u8]>) -> Loaded {
    let shown = printable(input.as_ref());
    let loaded = load(stream, input).unwrap_or_else(|error| panic!("{error}\n{shown}"));
    assert_eq!((loaded.rows(), &loaded.receipt.errors), (CLEAN_ROWS.map(String::from).into(), &Vec::new()), "{shown}");
    loaded
}

#[track_caller]
fn assert_refused(outcome: Result<Loaded, ReadError>, cause: &str) {
    match outcome {
        Err(ReadError::Refused(refusal)) => assert!(refusal.to_string().contains(cause), "{cause}: {refusal}"),
        other => panic!("{cause}: not refused: {:?}", other.map(|loaded| loaded.receipt)),
    }
}

fn show(rows: &RecordBatch, columns: &[&str]) -> Vec<String> {
    let cell = |name: &&str, row| array_value_to_string(rows.column_by_name(name).unwrap(), row).unwrap();
    (0..rows.num_rows()).map(|row| columns.iter().map(|name| cell(name, row)).collect::<Vec<_>>().join("|")).collect()
}
