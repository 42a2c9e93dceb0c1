//! The metrics of a stream's loads.

use tidemark_files::Chunk;
use tidemark_schema::{RejectCode, Status, Table};
use tidemark_telemetry::metrics;

/// The rows of one step of a load, which are added to the metrics once the step is committed.
#[derive(Default)]
pub struct RowCounts {
    accepted: u64,
    filtered: u64,
    rejected: Vec<RejectCode>,
}

impl RowCounts {
    pub fn of(chunk: &Chunk) -> Self {
        Self { accepted: chunk.rows.num_rows() as u64, filtered: chunk.filtered, rejected: chunk.codes.clone() }
    }

    pub fn record(&self, stream: &Table) {
        let labels = |last| [stream.namespace.as_str(), &stream.name, last];
        let outcomes =
            [("accepted", self.accepted), ("rejected", self.rejected.len() as u64), ("filtered", self.filtered)];
        for (outcome, rows) in outcomes {
            metrics::INGEST_ROWS.with_label_values(&labels(outcome)).inc_by(rows);
        }
        for code in &self.rejected {
            metrics::REJECTED_ROWS.with_label_values(&labels(code.as_str())).inc();
        }
    }
}

/// Creates the stream's series. A series that starts at zero lets `increase` see its first event.
pub fn prepare(stream: &Table) {
    RowCounts::default().record(stream);
    let labels = |last| [stream.namespace.as_str(), &stream.name, last];
    for code in RejectCode::OF_INGEST {
        metrics::REJECTED_ROWS.with_label_values(&labels(code.as_str()));
    }
    for status in [Status::Loaded, Status::Failed, Status::Refused] {
        metrics::LOADS.with_label_values(&labels(status.as_str()));
    }
}

pub fn count_load(stream: &Table, status: Status) {
    if status != Status::Loading {
        metrics::LOADS.with_label_values(&[stream.namespace.as_str(), &stream.name, status.as_str()]).inc();
    }
}

pub fn count_tombstones(stream: &Table, count: u64) {
    metrics::SOURCE_TOMBSTONES.with_label_values(&[&stream.namespace, &stream.name]).inc_by(count);
}
