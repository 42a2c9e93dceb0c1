//! Takes a window's result and tells whether it may depend on dropped rows. A window keeps what it has counted when
//! its stream's rows are dropped, so batch SQL cannot check such results.

use tidemark_plan::{Window, WindowKind};
use tidemark_schema::{Drops, Interval, Table, TableKind};
use tidemark_types::{Span, Timestamp};

use super::results::Row;

/// Whether `row`, of the window's table of results or of alerts, may depend on rows that have been dropped from the
/// stream. That is so if its window overlaps their event times, or for a session lies within a gap of them.
pub(super) fn may_depend(window: &Window, table: &Table, stream_drops: &Drops, row: &Row) -> bool {
    let row_interval = row.start.zip(row.end).map_or(Interval::ALWAYS, |(start, end)| Interval { start, end });
    let gap = if let WindowKind::Session(gap) = window.shape { gap } else { Span::ZERO };
    stream_drops.event_times.iter().any(|times| {
        // A window that refuses late rows: the dropped rows advanced the watermark, and so decided which rows every
        // earlier window refused. Alerts: each is judged against earlier results, so all later ones are affected.
        let start = if window.can_refuse_late_rows() { Timestamp::MIN } else { times.start - gap - Span::TICK };
        let end = if table.kind == TableKind::Alerts { Timestamp::MAX } else { times.end + gap };
        row_interval.overlaps(Interval { start, end })
    })
}
