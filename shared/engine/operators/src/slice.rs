//! Slices of time. Rows of one key in one slice end up in the same windows, so they are counted together.

use tidemark_plan::{Grid, Shape};
use tidemark_schema::Interval;
use tidemark_types::{Span, Timestamp};

/// Where a row belongs.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub slice: i64,
    /// For a session, the time that the row keeps it open. Otherwise the slice.
    pub interval: Interval,
    /// The end of the first of its windows, which decides whether it is late.
    pub first_end: Timestamp,
    pub is_storable: bool,
    /// The same for slices that share most of their windows.
    pub neighbourhood: i64,
}

pub(crate) struct Slicer {
    shape: Shape,
    /// Most rows are near the one before, and calendars are slow.
    last: Option<Place>,
}

impl Slicer {
    pub fn new(shape: Shape) -> Self {
        Self { shape, last: None }
    }

    #[inline]
    pub fn place(&mut self, time: Timestamp) -> Place {
        match (self.shape, self.last) {
            (Shape::Grid(_), Some(last)) if (last.interval.start..last.interval.end).contains(&time) => last,
            (Shape::Grid(grid), _) => *self.last.insert(on_grid(&grid, time)),
            (Shape::Session(gap), _) => in_session(gap, time),
            (Shape::Running, _) => Place {
                slice: 0,
                interval: Interval::ALWAYS,
                first_end: Timestamp::MAX,
                is_storable: true,
                neighbourhood: 0,
            },
        }
    }
}

fn on_grid(grid: &Grid, time: Timestamp) -> Place {
    let (first, last) = grid.containing(time).into_inner();
    let (earliest, latest) = (grid.window(first), grid.window(last));
    Place {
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
fn in_session(gap: Span, time: Timestamp) -> Place {
    let (slice, end) = (time.floor(gap).micros(), time + gap);
    Place {
        slice,
        interval: Interval { start: time, end },
        first_end: end,
        is_storable: end.is_storable(),
        neighbourhood: slice,
    }
}
