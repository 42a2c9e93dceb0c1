//! Every metric, in one place. Labels come from the pipeline file or from enums, never from data.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{GaugeVec, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts};

/// Histogram bounds, in seconds. The alert on slow batches needs the bound at 45.
const BUCKETS: [f64; 15] = [0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 15.0, 30.0, 45.0, 120.0, 600.0];

macro_rules! metrics {
    ($($item:ident: $ty:ident $name:literal $labels:tt $help:literal;)*) => {$(
        #[doc = $help]
        pub static $item: LazyLock<$ty> = LazyLock::new(|| registered(Opts::new(concat!("tidemark_", $name), $help), &$labels));
    )*};
}

metrics! {
    SERVICE: GaugeVec "service_info" ["role", "version"] "1 for each service that this process runs.";
    READY: IntGauge "ready" [] "1 while every part of this process can do its work.";
    WORKER_FAILURES: IntCounterVec "worker_failures_total" ["worker"] "Times that a worker failed and started over.";
    DISK_FREE: GaugeVec "disk_free_bytes" ["volume"] "Room left on the disk of the data folder, or of the lake.";
    DISK_SIZE: GaugeVec "disk_size_bytes" ["volume"] "The size of that disk.";

    HTTP_REQUESTS: IntCounterVec "http_requests_total" ["route", "status"] "Requests answered.";
    HTTP_DURATION: HistogramVec "http_request_duration_seconds" ["route"] "From a request's headers to its answer.";
    HTTP_CONNECTIONS: IntGauge "http_connections" [] "Open connections.";
    HTTP_DROPPED_CONNECTIONS: IntCounter "http_dropped_connections_total" [] "Connections closed unanswered at the limit.";

    LIVE_VIEWERS: GaugeVec "live_viewers" ["pipeline", "window"] "Open live feeds of a window.";
    LIVE_CONSUMERS: GaugeVec "live_consumers" ["pipeline", "window"] "1 while the console reads a window's topic for them.";

    LOADS: IntCounterVec "loads_total" ["pipeline", "stream", "status"] "Loads ended: loaded, failed or refused.";
    INGEST_ROWS: IntCounterVec "ingest_rows_total" ["pipeline", "stream", "outcome"]
        "Rows committed by ingest: accepted, rejected or filtered.";
    REJECTED_ROWS: IntCounterVec "rejected_rows_total" ["pipeline", "stream", "reason"] "Rows rejected by ingest.";
    SOURCE_UP: GaugeVec "source_up" ["pipeline", "stream", "source"] "0 while a folder, url or kafka source fails.";
    SOURCE_TOMBSTONES: IntCounterVec "source_tombstones_total" ["pipeline", "stream"]
        "Messages without a value that a kafka source has passed over.";
    BAD_MESSAGES: IntCounterVec "bad_messages_total" ["topic", "reason"]
        "Messages sent to rejects as undecodable or unstorable.";

    WINDOW_INPUT: IntCounterVec "window_input_rows_total" ["pipeline", "window", "outcome"]
        "Rows read by a window: on_time, amended (a closed window), late (to the late table) or filtered.";
    WINDOW_OUTPUT: IntCounterVec "window_output_rows_total" ["pipeline", "window"] "Revisions sent to a window's topic.";
    WINDOW_OVERFLOWS: IntCounterVec "window_overflows_total" ["pipeline", "window"]
        "Revisions with a result that does not fit its type or could not be computed.";
    WATERMARK: GaugeVec "watermark_timestamp_seconds" ["pipeline", "window", "partition"] "A partition's watermark.";
    EVENT_LAG: GaugeVec "event_lag_seconds" ["pipeline", "window", "partition"]
        "How far a partition's greatest event time is behind the clock.";
    OPEN_WINDOWS: GaugeVec "open_windows" ["pipeline", "window", "partition"] "Results that are not final: one for each key and window.";
    STATE_SIZE: GaugeVec "state_bytes" ["pipeline", "window", "partition"] "A window's state, on local disk and in memory.";

    CONSUMED_ROWS: IntCounterVec "consumed_rows_total" ["pipeline", "consumer"] "Rows that a consumer has committed.";
    CONSUMER_LAG: GaugeVec "consumer_lag_offsets" ["pipeline", "consumer"]
        "Offsets that a consumer, in all its copies, has yet to commit.";
    CONSUMER_STALL: GaugeVec "consumer_stalled_seconds" ["pipeline", "consumer"]
        "The longest that any partition has had input waiting without its offset moving.";
    BATCH_DURATION: HistogramVec "batch_duration_seconds" ["pipeline", "consumer"]
        "The work on a batch: decoding, applying and committing it.";
    COMMIT_DURATION: HistogramVec "commit_duration_seconds" ["pipeline", "consumer"] "The commit alone.";
    LATENCY: HistogramVec "end_to_end_latency_seconds" ["pipeline", "consumer"]
        "From the arrival at ingest of the oldest row behind a commit, to the end of that commit.";

    LAKE_PARTITIONS: GaugeVec "lake_partitions" ["pipeline", "table"] "A lake table's partitions.";
    LAKE_FILES: GaugeVec "lake_files" ["pipeline", "table"] "A lake table's files.";
    LAKE_ROWS: GaugeVec "lake_rows" ["pipeline", "table"] "A lake table's rows.";
    LAKE_SIZE: GaugeVec "lake_bytes" ["pipeline", "table"] "The size of a lake table's files.";
    UPKEEP_UP: GaugeVec "upkeep_up" ["pipeline", "table"] "0 while a table's upkeep fails, or a deletion is held back.";
    OUTLET_UP: GaugeVec "outlet_up" ["pipeline", "outlet"] "0 while email, slack, webhook or hive cannot be told.";

    MODEL_UP: GaugeVec "model_up" ["pipeline", "model"] "0 while a model fails, is blocked or waits, or a copy of it is behind.";
    MODEL_PUBLISHED: GaugeVec "model_published_timestamp_seconds" ["pipeline", "model"] "When a model was last published.";
    CHECK_UP: GaugeVec "check_up" ["pipeline", "table", "check", "on_fail"] "0 while a check fails.";
    CHECK_OBSERVED: GaugeVec "check_observed" ["pipeline", "table", "check", "on_fail"] "What a check last measured.";
    SCHEMA_DRIFTS: IntCounterVec "schema_drifts_total" ["pipeline", "stream"]
        "Loads whose columns differ from their stream's in a new way.";
}

trait Metric: Collector + Clone + 'static {
    fn create(options: Opts, labels: &[&str]) -> prometheus::Result<Self>;
}

macro_rules! created_by {
    ($($ty:ident: $create:expr;)*) => {$(
        impl Metric for $ty {
            fn create(options: Opts, labels: &[&str]) -> prometheus::Result<Self> {
                $create(options, labels)
            }
        }
    )*};
}

created_by! {
    GaugeVec: GaugeVec::new;
    IntCounterVec: IntCounterVec::new;
    IntGauge: |options, _| IntGauge::with_opts(options);
    IntCounter: |options, _| IntCounter::with_opts(options);
    HistogramVec: |options, labels| HistogramVec::new(HistogramOpts::from(options).buckets(BUCKETS.into()), labels);
}

fn registered<M: Metric>(options: Opts, labels: &[&str]) -> M {
    let metric = M::create(options, labels).and_then(|metric| {
        prometheus::register(Box::new(metric.clone()))?;
        Ok(metric)
    });
    metric.expect("metric names are valid and distinct")
}

/// Gauges that share their labels, and vanish when this is dropped: whoever takes the work over reports them next.
pub struct Gauges<const N: usize> {
    metrics: [&'static GaugeVec; N],
    labels: Vec<String>,
}

impl<const N: usize> Gauges<N> {
    pub fn new(metrics: [&'static GaugeVec; N], labels: &[&str]) -> Self {
        Self { metrics, labels: labels.iter().map(|&label| label.to_owned()).collect() }
    }

    /// Sets each gauge. A gauge whose value is `None` is removed, rather than shown as zero or as its last value.
    pub fn set(&self, values: [Option<f64>; N]) {
        for (metric, value) in self.metrics.iter().zip(values) {
            match value {
                Some(value) => metric.with_label_values(&self.labels).set(value),
                None => drop(metric.remove_label_values(&self.labels)),
            }
        }
    }
}

impl<const N: usize> Drop for Gauges<N> {
    fn drop(&mut self) {
        self.set([None; N]);
    }
}
