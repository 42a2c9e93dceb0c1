//! The metrics of a consumer: rows, batch and commit durations, and end-to-end latency.

use std::time::{Duration, Instant};

use tidemark_connector::Rows;
use tidemark_telemetry::metrics;
use tidemark_types::Timestamp;

use crate::Subscription;

/// Measures a consumer's batch: all that it does from one commit to the next.
pub(super) struct ConsumerMetrics<'a> {
    labels: [&'a str; 2],
    rows: u64,
    work: Duration,
    /// When the oldest row behind the batch reached ingest.
    arrived: Option<Timestamp>,
}

impl<'a> ConsumerMetrics<'a> {
    pub fn new(subscription: &'a Subscription) -> Self {
        let labels = subscription.labels();
        // A series that starts at zero lets `increase` see its first event.
        metrics::CONSUMED_ROWS.with_label_values(&labels);
        metrics::BATCH_DURATION.with_label_values(&labels);
        Self { labels, rows: 0, work: Duration::ZERO, arrived: None }
    }

    /// `arrived` is for rows that do not have their arrival in a column.
    pub fn decoded(&mut self, rows: &Rows, arrived: Option<Timestamp>) {
        self.rows += rows.offsets.len() as u64;
        self.arrived = [self.arrived, arrived, rows.first_arrival()].into_iter().flatten().min();
    }

    pub fn worked(&mut self, since: Instant) {
        self.work += since.elapsed();
    }

    pub fn committed(&mut self, since: Instant) {
        let (labels, commit) = (&self.labels, since.elapsed());
        metrics::COMMIT_DURATION.with_label_values(labels).observe(commit.as_secs_f64());
        metrics::BATCH_DURATION
            .with_label_values(labels)
            .observe((std::mem::take(&mut self.work) + commit).as_secs_f64());
        metrics::CONSUMED_ROWS.with_label_values(labels).inc_by(std::mem::take(&mut self.rows));
        if let Some(arrived) = self.arrived.take() {
            metrics::LATENCY
                .with_label_values(labels)
                .observe((Timestamp::now().seconds() - arrived.seconds()).max(0.0));
        }
    }
}
