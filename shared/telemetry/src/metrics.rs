//! Every metric, in one place. Labels come from the pipeline file or from enums, never from data.

use std::sync::LazyLock;

use prometheus::{HistogramVec, IntCounterVec, register_histogram_vec, register_int_counter_vec};

macro_rules! metrics {
    ($($item:ident: $ty:ident = $register:ident($name:literal, $help:literal, $labels:expr);)*) => {$(
        #[doc = $help]
        pub static $item: LazyLock<$ty> =
            LazyLock::new(|| $register!($name, $help, &$labels).expect("metric names are valid and distinct"));
    )*};
}

metrics! {
    INGEST_REQUESTS: IntCounterVec = register_int_counter_vec(
        "tidemark_ingest_requests_total", "Requests to the ingest routes, by HTTP status.", ["status"]);
    INGEST_ROWS: IntCounterVec = register_int_counter_vec(
        "tidemark_ingest_rows_total", "Rows committed by ingest: accepted, rejected or filtered.",
        ["pipeline", "stream", "outcome"]);
    WINDOW_ROWS: IntCounterVec = register_int_counter_vec(
        "tidemark_window_rows_total", "Rows committed by a window: sent, late, or sent with an overflow.",
        ["pipeline", "window", "outcome"]);
    CONSUMED_ROWS: IntCounterVec = register_int_counter_vec(
        "tidemark_consumed_rows_total", "Rows that a consumer has read and committed.", ["consumer"]);
    BAD_MESSAGES: IntCounterVec = register_int_counter_vec(
        "tidemark_bad_messages_total", "Messages sent to rejects as undecodable or unstorable.", ["topic", "code"]);
    COMMIT_SECONDS: HistogramVec = register_histogram_vec(
        "tidemark_commit_seconds", "How long a commit took.", ["consumer"]);
    WORKER_FAILURES: IntCounterVec = register_int_counter_vec(
        "tidemark_worker_failures_total", "Times that a worker failed and started over.", ["worker"]);
}
