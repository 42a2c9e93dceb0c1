//! Takes Kafka messages and gives one chunk of rows and rejects.

use std::sync::Arc;

use arrow::array::RecordBatch;
use tidemark_plan::Stream;
use tidemark_schema::RejectCode;

use crate::chunk::{Lineage, RawChunk};
use crate::container::Part;
use crate::plan::Purpose;
use crate::{Chunk, Limits, Load, Options, ReadError, Refusal, Survey, typed};

/// The most that a compressed message may unpack to. Far less than for a file, since all its rows go in one
/// transaction.
const MAX_UNPACKED_BYTES: u64 = 16 << 20;

/// Reads messages into one chunk. Each is read as a small file of its own, so that what it means never depends on
/// which others came with it. A message that would be refused as a file is rejected.
pub struct Messages<'a> {
    stream: &'a Arc<Stream>,
    options: Options,
    load: &'a Load,
    chunk: RawChunk,
    /// How many rows have been added, rejects included. A row's number serves as its `_line`.
    rows: u64,
}

impl<'a> Messages<'a> {
    pub fn new(stream: &'a Arc<Stream>, load: &'a Load, options: &Options) -> Self {
        let limits = Limits { unpacked_bytes: options.limits.unpacked_bytes.min(MAX_UNPACKED_BYTES), ..options.limits };
        Self { stream, options: Options { limits, ..options.clone() }, load, chunk: RawChunk::new(stream), rows: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.chunk.is_full()
    }

    /// Adds a message's rows. `name` says where the message is, and becomes its rows' `_file_name`.
    pub fn push(&mut self, name: &str, message: &[u8]) -> Result<(), ReadError> {
        let survey = match self.separate_refusal(Survey::of_message(self.stream, message, &self.options))? {
            Ok(survey) => survey,
            Err(refusal) => {
                self.reject(name, message, RejectCode::Shape, refusal.to_string());
                return Ok(());
            }
        };
        // A message that is only the fields' names is the header of a file that was piped into the topic line by line,
        // and is passed over. Any other message without rows is rejected, so that it does not vanish unnoticed.
        let is_header = survey.ignored_columns.is_empty() && survey.skipped.is_empty();
        if survey.rows == 0 && !is_header {
            let reason = "it reads as a header or a comment; if it is a row, set `csv: {header: false}`";
            self.reject(name, message, RejectCode::Shape, reason.to_owned());
        }
        self.push_rows(name, &survey)
    }

    /// Adds a message that an Avro schema has decoded into one row.
    pub fn push_decoded(&mut self, name: &str, row: &RecordBatch) -> Result<(), ReadError> {
        let parts = [Part::of_decoded(row.clone())];
        match self.separate_refusal(Survey::of_parts(self.stream, &parts, Purpose::Message, &self.options))? {
            Ok(survey) => self.push_rows(name, &survey)?,
            Err(refusal) => {
                let json = typed::json_object(row, 0).unwrap_or_default();
                self.reject(name, &json, RejectCode::Shape, refusal.to_string());
            }
        }
        Ok(())
    }

    /// Separates a fault of the message (the inner error) from a failure of ours (the outer error).
    fn separate_refusal(&self, surveyed: Result<Survey, ReadError>) -> Result<Result<Survey, Refusal>, ReadError> {
        match surveyed {
            Ok(survey) => Ok(survey.check_centuries(self.load.origin.arrived).map(|()| survey)),
            Err(ReadError::Refused(refusal)) => Ok(Err(refusal)),
            Err(failure) => Err(failure),
        }
    }

    fn push_rows(&mut self, name: &str, survey: &Survey) -> Result<(), ReadError> {
        let mut reader = survey.reader()?;
        self.chunk.begin(Some(&survey.plan), lineage(name));
        for _ in 0..survey.rows {
            self.rows += 1;
            reader.next_row(|record| {
                self.chunk.push(&survey.plan, record, self.rows);
                Ok(())
            })?;
        }
        Ok(())
    }

    pub fn reject(&mut self, name: &str, message: &[u8], code: RejectCode, reason: String) {
        self.rows += 1;
        self.chunk.reject_whole(message, self.rows, lineage(name), code, reason);
    }

    pub fn finish(self) -> Result<Chunk, ReadError> {
        Ok(self.chunk.read(self.load, &self.options.enrichment)?)
    }
}

fn lineage(name: &str) -> Lineage {
    Lineage { file_name: Some(name.to_owned()), ..Lineage::default() }
}
