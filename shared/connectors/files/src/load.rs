//! A load: one file or request body, and the account of what became of its rows.

use std::collections::{BTreeMap, BTreeSet};

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use tidemark_plan::{RulesHash, Stream};
use tidemark_schema::{Interval, LoadSource, Receipt, Status, Unmatched, columns};
use tidemark_types::{RowsBuilder, Span, Timestamp, Value, are_one_currency};
use uuid::Uuid;

use crate::chunk::Lineage;
use crate::{Chunk, Input, Refusal, Survey};

const MAX_ERRORS: usize = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Load {
    pub pipeline: String,
    pub stream: String,
    pub origin: Origin,
    pub receipt: Receipt,
    /// Identifies the sender's attempt at a file, so that its retries are recognised even where the content may load
    /// again.
    pub attempt: Option<String>,
    /// The hash of the stream's rules that the load's rows were checked against.
    #[serde(rename = "edition")]
    pub rules: RulesHash,
    /// For each field, how many accepted rows have a value.
    filled: IndexMap<String, u64>,
    /// The interval that contains the event times of the accepted rows.
    event_times: Option<Interval>,
    /// By field, the currencies that have stood beside its numbers.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    currencies: BTreeMap<String, BTreeSet<String>>,
}

/// How a load arrived.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub source: LoadSource,
    pub file_name: Option<String>,
    /// BLAKE3 of the content, in hex.
    pub digest: String,
    pub bytes: u64,
    pub arrived: Timestamp,
}

impl Origin {
    /// Reads all of `input`, for its digest.
    pub fn of(
        source: LoadSource,
        file_name: Option<String>,
        input: &Input,
        arrived: Timestamp,
    ) -> std::io::Result<Self> {
        Ok(Self { source, file_name, digest: input.digest()?, bytes: input.size(), arrived })
    }
}

impl Load {
    pub fn new(id: Uuid, stream: &Stream, origin: Origin) -> Self {
        let receipt = Receipt {
            load_id: id.to_string(),
            status: Status::Loading,
            received: 0,
            accepted: 0,
            rejected: 0,
            filtered: 0,
            tombstones: 0,
            duplicate: false,
            error: None,
            errors: Vec::new(),
            ignored_columns: Vec::new(),
            missing_columns: Vec::new(),
            skipped: Vec::new(),
            completeness: IndexMap::new(),
            unmatched: BTreeMap::new(),
            warnings: Vec::new(),
            read_as: None,
        };
        let filled = stream.fields.iter().map(|field| (field.column.name.clone(), 0)).collect();
        Self {
            pipeline: stream.table.namespace.clone(),
            stream: stream.table.name.clone(),
            origin,
            receipt,
            attempt: None,
            rules: stream.rules,
            filled,
            event_times: None,
            currencies: BTreeMap::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.receipt.status != Status::Loading
    }

    /// The version of the load's [catalog row](Self::catalog_row). It grows with each chunk, and when the load ends.
    pub fn revision(&self) -> u64 {
        self.receipt.received + u64::from(self.is_done())
    }

    pub fn refuse(&mut self, refusal: &Refusal) {
        let receipt = &mut self.receipt;
        receipt.status = Status::Refused;
        receipt.error = Some(refusal.to_string());
        if let Refusal::TooManyInvalid { received, rejected, errors, .. }
        | Refusal::NothingToReplaceWith { received: received @ rejected, errors } = refusal
        {
            receipt.received = *received;
            receipt.rejected = *rejected;
            receipt.errors = errors.clone();
        }
    }

    /// Adds a chunk to the receipt, and ends the load if the chunk was empty or had the last of the surveyed rows.
    pub fn add_chunk(&mut self, chunk: &Chunk, survey: &Survey) {
        let before = self.receipt.received;
        self.count(chunk);
        let receipt = &mut self.receipt;
        receipt.read_as = Some(survey.read_as.clone());
        receipt.ignored_columns.clone_from(&survey.ignored_columns);
        receipt.missing_columns.clone_from(&survey.missing_columns);
        receipt.skipped.clone_from(&survey.skipped);
        receipt.warnings.clone_from(&survey.warnings);
        if receipt.received >= survey.rows || receipt.received == before {
            self.end();
        }
    }

    /// Adds the only chunk of a load that is not a file, and ends the load.
    pub fn finish_with_chunk(&mut self, chunk: &Chunk) {
        self.count(chunk);
        self.end();
    }

    fn count(&mut self, chunk: &Chunk) {
        let receipt = &mut self.receipt;
        receipt.accepted += chunk.rows.num_rows() as u64;
        receipt.rejected += chunk.rejects.num_rows() as u64;
        receipt.filtered += chunk.filtered;
        receipt.received = receipt.accepted + receipt.rejected + receipt.filtered;
        let room_for_errors = MAX_ERRORS.saturating_sub(receipt.errors.len());
        receipt.errors.extend(chunk.errors.iter().take(room_for_errors).cloned());
        for (stream, more) in &chunk.unmatched {
            let Unmatched { rows, examples } = receipt.unmatched.entry(stream.clone()).or_default();
            *rows += more.rows;
            examples.extend(more.examples.iter().take(Unmatched::MAX_EXAMPLES - examples.len()).cloned());
        }
        for (field, currencies) in &chunk.currencies {
            self.currencies.entry(field.clone()).or_default().extend(currencies.iter().cloned());
        }
        self.event_times = self.event_times.into_iter().chain(chunk.event_times).reduce(Interval::hull);
        if receipt.accepted == 0 {
            return;
        }
        // The fields are the first columns.
        for ((name, filled), values) in self.filled.iter_mut().zip(chunk.rows.columns()) {
            *filled += (values.len() - values.null_count()) as u64;
            // Rounded down, so that 1 means every row.
            receipt.completeness.insert(name.clone(), (*filled * 10_000 / receipt.accepted) as f64 / 10_000.0);
        }
    }

    fn end(&mut self) {
        let receipt = &mut self.receipt;
        receipt.status = Status::Loaded;
        for (field, currencies) in &self.currencies {
            let currencies = currencies.iter().map(String::as_str);
            if !are_one_currency(currencies.clone()) {
                let listed = currencies.collect::<Vec<_>>().join(", ");
                receipt.warnings.push(format!(
                    "`{field}` has several currencies ({listed}), which were dropped; a text field with `from` and \
                     `extract` can keep them"
                ));
            }
        }
        if receipt.rejected > 0 && receipt.rejected == receipt.received {
            receipt.status = Status::Failed;
            receipt.error = Some("every row was rejected; `errors` says why".to_owned());
        }
    }

    /// The values of [`columns::lineage`], with 0 for the line, which the caller replaces with each row's own.
    pub(crate) fn lineage<'a>(&'a self, lineage: &'a Lineage) -> [Value<'a>; 7] {
        let Lineage { file_name, file_date, replay_of } = lineage;
        let Origin { source, arrived, .. } = &self.origin;
        let load_id = self.receipt.load_id.as_str();
        let file_date = file_date.map_or(Value::Null, Value::Date);
        [
            load_id.into(),
            Value::Int(0),
            file_name.as_deref().into(),
            file_date,
            source.as_str().into(),
            Value::Timestamp(*arrived),
            replay_of.as_deref().into(),
        ]
    }

    /// This load as a row of [`columns::loads`].
    pub fn catalog_row(&self, now: Timestamp) -> Result<RecordBatch, ArrowError> {
        let Self { pipeline, stream, origin, receipt, .. } = self;
        let json = serde_json::to_string(receipt).map_err(|error| ArrowError::JsonError(error.to_string()))?;
        let time = |time: Option<Timestamp>| time.map_or(Value::Null, Value::Timestamp);
        let mut row = RowsBuilder::new(&columns::loads());
        row.push([
            receipt.load_id.as_str().into(),
            pipeline.as_str().into(),
            stream.as_str().into(),
            receipt.status.as_str().into(),
            origin.source.as_str().into(),
            origin.file_name.as_deref().into(),
            origin.digest.as_str().into(),
            origin.bytes.into(),
            receipt.received.into(),
            receipt.accepted.into(),
            receipt.rejected.into(),
            receipt.filtered.into(),
            receipt.error.as_deref().into(),
            json.into(),
            Value::Timestamp(origin.arrived),
            self.revision().into(),
            time(self.is_done().then_some(now)),
            time(self.event_times.map(|times| times.start)),
            time(self.event_times.map(|times| times.end - Span::TICK)),
        ])?;
        row.finish()
    }
}
