//! Takes a window's result and tells whether it may depend on dropped rows. A window keeps what it has counted when
//! its stream's rows are dropped, so batch SQL cannot check such results.

use tidemark_plan::{Window, WindowKind};
use tidemark_schema::{Drops, Interval, Table, TableKind};
use tidemark_types::{Span, Timestamp};

use super::results::Row;

/// Whether a row of one of the window's tables may owe something to rows that are gone.
pub(super) fn may_depend(window: &Window, table: &Table, stream_drops: &Drops, row: &Row) -> bool {
    let row_interval = row.start.zip(row.end).map_or(Interval::ALWAYS, |(start, end)| Interval { start, end });
    let gap = if let WindowKind::Session(gap) = window.shape { gap } else { Span::ZERO };
    stream_drops.event_times.iter().any(|times| {
        // The dropped rows moved the watermark past earlier windows, and are the history of later alerts.
        let start = if window.ever_seals() { Timestamp::MIN } else { times.start - gap - Span::TICK };
        let end = if table.kind == TableKind::Alerts { Timestamp::MAX } else { times.end + gap };
        row_interval.overlaps(Interval { start, end })
    })
}
