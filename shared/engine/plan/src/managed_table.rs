//! When the partitions of a lake table end, and when they expire. A partition is a folder, with a label like
//! `2025-05-13`.

use std::sync::Arc;

use tidemark_schema::{Table, columns};
use tidemark_types::{Span, Timestamp};

use crate::{Stream, Window, WindowKind};

/// How long a partition stays open after its end, for loads that arrived just before and for clocks that differ.
const GRACE: Span = Span::seconds(60);

/// A table, with the stream and the window that its rows come from.
#[derive(Clone)]
pub struct ManagedTable {
    pub table: Arc<Table>,
    pub stream: Arc<Stream>,
    /// Set for a window's results, late rows and alerts.
    pub window: Option<Arc<Window>>,
}

impl ManagedTable {
    /// The label of the oldest partition that `retain` keeps, or `None` if nothing expires. A window's result is filed
    /// under its start, but `retain` counts from its end.
    pub fn horizon(&self, now: Timestamp) -> Option<String> {
        let oldest = now - self.table.retention.retain?;
        let start = match self.by_window_start().map(|window| window.shape) {
            Some(WindowKind::Grid(grid)) => grid.window(*grid.containing(oldest).start()).start,
            Some(WindowKind::Session(gap)) => oldest - gap,
            Some(WindowKind::Running) | None => oldest,
        };
        Some(self.table.partitioning.as_ref()?.label(start))
    }

    /// The time after which a partition expects no more rows, apart from late ones. For a table partitioned by arrival,
    /// that is just after the partition's period. For a window's results, it is the end of the last window that starts
    /// in the period, plus the watermark's delay. A session is assumed to end one gap after the period.
    pub fn end_of(&self, partition: &str) -> Option<Timestamp> {
        let end = self.table.partitioning.as_ref()?.interval(partition)?.end;
        let Some(window) = self.by_window_start() else { return Some(end + GRACE) };
        let last = match window.shape {
            WindowKind::Grid(grid) => grid.window(*grid.containing(end - Span::TICK).end()).end,
            WindowKind::Session(gap) => end + gap,
            WindowKind::Running => return None,
        };
        Some(last + window.delay)
    }

    /// The window, if the table is partitioned by `window_start` and not by arrival.
    pub fn by_window_start(&self) -> Option<&Arc<Window>> {
        let partitioning = self.table.partitioning.as_ref()?;
        if partitioning.of == columns::WINDOW_START { self.window.as_ref() } else { None }
    }
}
