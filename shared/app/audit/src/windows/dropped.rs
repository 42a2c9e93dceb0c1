//! A window keeps what it has counted when its stream's rows are dropped, so batch SQL cannot check such results.

use tidemark_plan::{Shape, Window};
use tidemark_schema::{Drops, Interval, Table, TableKind};
use tidemark_types::{Span, Timestamp};

use super::results::Row;

/// Whether a row of one of the window's tables may owe something to rows that are gone.
pub(super) fn may_depend(window: &Window, table: &Table, stream: &Drops, row: &Row) -> bool {
    let own = row.start.zip(row.end).map_or(Interval::ALWAYS, |(start, end)| Interval { start, end });
    let gap = if let Shape::Session(gap) = window.shape { gap } else { Span::ZERO };
    stream.event_times.iter().any(|times| {
        // Those rows moved the watermark past earlier windows, and are the history of later alerts.
        let start = if window.ever_seals() { Timestamp::MIN } else { times.start - gap - Span::TICK };
        let end = if table.kind == TableKind::Alerts { Timestamp::MAX } else { times.end + gap };
        own.overlaps(Interval { start, end })
    })
}
