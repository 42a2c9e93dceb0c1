//! Stream slicing: takes a row's event time and gives its slice. Rows of one key in one slice end up in the same
//! windows, so they are aggregated together.

use tidemark_plan::{Grid, WindowKind};
use tidemark_schema::Interval;
use tidemark_types::{Span, Timestamp};

/// The slice that a row belongs to.
#[derive(Clone, Copy)]
pub(crate) struct SliceAssignment {
    pub slice: i64,
    /// For a session, the time that the row keeps it open. Otherwise the slice.
    pub interval: Interval,
    /// The end of the row's first window, which decides whether the row is late.
    pub first_end: Timestamp,
    pub is_storable: bool,
    /// A number that is equal for slices that share most of their windows.
    pub neighbourhood: i64,
}

pub(crate) struct Slicer {
    shape: WindowKind,
    /// The previous row's slice. Most rows are near the one before, and calendar arithmetic is slow.
    last: Option<SliceAssignment>,
}

impl Slicer {
    pub fn new(shape: WindowKind) -> Self {
        Self { shape, last: None }
    }

    #[inline]
    pub fn assign(&mut self, time: Timestamp) -> SliceAssignment {
        match (self.shape, self.last) {
            (WindowKind::Grid(_), Some(last)) if (last.interval.start..last.interval.end).contains(&time) => last,
            (WindowKind::Grid(grid), _) => *self.last.insert(on_grid(&grid, time)),
            (WindowKind::Session(gap), _) => in_session(gap, time),
            (WindowKind::Running, _) => SliceAssignment {
                slice: 0,
                interval: Interval::ALWAYS,
                first_end: Timestamp::MAX,
                is_storable: true,
                neighbourhood: 0,
            },
        }
    }
}

fn on_grid(grid: &Grid, time: Timestamp) -> SliceAssignment {
    let (first, last) = grid.containing(time).into_inner();
    let earliest = grid.window(first);
    let latest = grid.window(last);
    SliceAssignment {
        // Neither number ever goes back, so their sum changes whenever one of them does.
        slice: first + last,
        interval: Interval {
            start: latest.start.max(grid.window(first - 1).end),
            end: earliest.end.min(grid.window(last + 1).start),
        },
        first_end: earliest.end,
        is_storable: earliest.start.is_storable() && latest.end.is_storable(),
        neighbourhood: first.div_euclid(grid.overlap() as i64),
    }
}

/// Two rows in a slice as long as the gap are less than a gap apart.
fn in_session(gap: Span, time: Timestamp) -> SliceAssignment {
    let slice = time.floor(gap).micros();
    let end = time + gap;
    SliceAssignment {
        slice,
        interval: Interval { start: time, end },
        first_end: end,
        is_storable: end.is_storable(),
        neighbourhood: slice,
    }
}
