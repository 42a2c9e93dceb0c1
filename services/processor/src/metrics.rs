//! Turns a window task's commits and state into Prometheus metrics.

use arrow::array::RecordBatch;
use tidemark_operators::{Operator, Output, RowCounts, Stage};
use tidemark_plan::Window;
use tidemark_schema::{TableKind, columns};
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_types::Timestamp;

/// The metrics of one window on one partition.
pub struct TaskMetrics<'a> {
    window: &'a Window,
    gauges: Gauges<4>,
}

impl<'a> TaskMetrics<'a> {
    pub fn new(window: &'a Window, stage: Stage, partition: i32) -> Self {
        let gauges = [&*metrics::WATERMARK, &metrics::EVENT_LAG, &metrics::OPEN_WINDOWS, &metrics::STATE_SIZE];
        let (table, partition) =
            (&window.table, format!("{}{partition}", if stage == Stage::Stream { "" } else { "regrouped-" }));
        let task_metrics = Self { window, gauges: Gauges::new(gauges, &[&table.namespace, &table.name, &partition]) };
        task_metrics.count(RowCounts::default(), 0, 0);
        task_metrics
    }

    /// Counts the input rows and the results of a commit.
    pub fn record_commit(&self, input: RowCounts, outputs: &[Output]) {
        let rows = |kind| outputs.iter().filter(move |output| output.table.kind == kind).map(|output| &output.rows);
        let errors = rows(TableKind::Window).filter_map(|rows| rows.column_by_name(columns::ERROR));
        let overflows = errors.map(|errors| errors.len() - errors.null_count()).sum();
        self.count(input, rows(TableKind::Window).map(RecordBatch::num_rows).sum(), overflows);
    }

    /// Sets the gauges: watermark, event lag, open windows and state size.
    pub fn observe(&self, operator: &Operator, state_bytes: u64) {
        let watermark = operator.watermark();
        let event_lag =
            watermark.map(|watermark| Timestamp::now().seconds() - (watermark + self.window.delay).seconds());
        let open = operator.open_groups() as f64;
        self.gauges.set([watermark.map(Timestamp::seconds), event_lag, Some(open), Some(state_bytes as f64)]);
    }

    fn count(&self, RowCounts { on_time, amended, late, filtered }: RowCounts, sent: usize, overflows: usize) {
        let (pipeline, window) = (self.window.table.namespace.as_str(), self.window.table.name.as_str());
        for (outcome, rows) in [("on_time", on_time), ("amended", amended), ("late", late), ("filtered", filtered)] {
            metrics::WINDOW_INPUT.with_label_values(&[pipeline, window, outcome]).inc_by(rows);
        }
        metrics::WINDOW_OUTPUT.with_label_values(&[pipeline, window]).inc_by(sent as u64);
        metrics::WINDOW_OVERFLOWS.with_label_values(&[pipeline, window]).inc_by(overflows as u64);
    }
}
