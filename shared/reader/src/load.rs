//! A load: one file or request body, and the account of what became of its rows.

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tidemark_pipeline::{Stream, columns};
use tidemark_values::{RowsBuilder, Timestamp, Value};
use uuid::Uuid;

use crate::{Chunk, Refusal, Survey};

const MAX_ERRORS: usize = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Load {
    pub pipeline: String,
    pub stream: String,
    pub origin: Origin,
    pub receipt: Receipt,
}

/// How a load arrived.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// The way in: `http` or `file`.
    pub source: String,
    pub file_name: Option<String>,
    /// BLAKE3 of the content, in hex.
    pub digest: String,
    pub bytes: u64,
    pub arrived: Timestamp,
}

/// What became of a load. `received` is the sum of `accepted`, `rejected` and `filtered`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Receipt {
    pub load_id: String,
    pub status: Status,
    pub received: u64,
    pub accepted: u64,
    pub rejected: u64,
    pub filtered: u64,
    /// Whether this is the receipt of an earlier, identical load.
    pub duplicate: bool,
    /// Why the load was refused or failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The first 100 rejects. The stream's rejects table has them all.
    pub errors: Vec<RowError>,
    /// Columns of the file that no field takes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ignored_columns: Vec<String>,
    /// Optional fields that the header does not have.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing_columns: Vec<String>,
    pub read_as: Option<ReadAs>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// Some of the rows are stored. Sending the same content again stores the rest.
    Loading,
    Loaded,
    /// Every row was rejected.
    Failed,
    /// The file as a whole could not be read, and nothing was stored.
    Refused,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RowError {
    pub line: u64,
    pub column: Option<String>,
    pub value: Option<String>,
    pub reason: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ReadAs {
    pub format: String,
    pub encoding: String,
    pub delimiter: String,
    /// Null if there is no header.
    pub header_line: Option<u64>,
}

impl Status {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Loading => "loading",
            Self::Loaded => "loaded",
            Self::Failed => "failed",
            Self::Refused => "refused",
        }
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
            duplicate: false,
            error: None,
            errors: Vec::new(),
            ignored_columns: Vec::new(),
            missing_columns: Vec::new(),
            read_as: None,
        };
        Self { pipeline: stream.table.namespace.clone(), stream: stream.table.name.clone(), origin, receipt }
    }

    pub fn is_done(&self) -> bool {
        self.receipt.status != Status::Loading
    }

    /// Grows with every step of a load.
    pub fn revision(&self) -> u64 {
        self.receipt.received + u64::from(self.is_done())
    }

    pub fn refuse(&mut self, refusal: &Refusal) {
        self.receipt.status = Status::Refused;
        self.receipt.error = Some(refusal.to_string());
    }

    /// Counts a chunk in, and ends the load if that was the last of the surveyed rows.
    pub fn absorb(&mut self, chunk: &Chunk, survey: &Survey) {
        let receipt = &mut self.receipt;
        let before = receipt.received;
        receipt.accepted += chunk.rows.num_rows() as u64;
        receipt.rejected += chunk.rejects.num_rows() as u64;
        receipt.filtered += chunk.filtered;
        receipt.received = receipt.accepted + receipt.rejected + receipt.filtered;
        receipt.errors.extend(chunk.errors.iter().take(MAX_ERRORS.saturating_sub(receipt.errors.len())).cloned());
        receipt.read_as = Some(survey.read_as.clone());
        receipt.ignored_columns.clone_from(&survey.ignored_columns);
        receipt.missing_columns.clone_from(&survey.missing_columns);
        if receipt.received < survey.rows && receipt.received > before {
            return;
        }
        receipt.status = Status::Loaded;
        if receipt.rejected > 0 && receipt.rejected == receipt.received {
            receipt.status = Status::Failed;
            receipt.error = Some("every row was rejected; `errors` says why".to_owned());
        }
    }

    /// The values of [`columns::lineage`].
    pub(crate) fn lineage(&self, line: u64) -> [Value<'_>; 5] {
        let Origin { source, file_name, arrived, .. } = &self.origin;
        let load_id = self.receipt.load_id.as_str();
        [load_id.into(), line.into(), file_name.as_deref().into(), source.as_str().into(), Value::Timestamp(*arrived)]
    }

    /// This load as a row of [`columns::loads`].
    pub fn catalog_row(&self) -> Result<RecordBatch, ArrowError> {
        let Self { pipeline, stream, origin, receipt } = self;
        let json = serde_json::to_string(receipt).map_err(|error| ArrowError::JsonError(error.to_string()))?;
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
        ])?;
        row.finish()
    }
}
