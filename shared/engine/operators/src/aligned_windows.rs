//! Aligned windows, whose bounds are the same for all keys: tumbling, hopping, and the one endless window of running
//! totals. Takes partial results and gives the changed results. The groups are in the store, so memory does not grow
//! with the keys.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use tidemark_plan::Grid;
use tidemark_schema::Interval;
use tidemark_state::{Entry, Store};
use tidemark_types::Timestamp;

use crate::WindowError;
use crate::flush_context::FlushContext;
use crate::group::{KeyedPartial, PartialAggregate};
use crate::large_group_cache::LargeGroupCache;
use crate::output_builder::OutputBuilder;
use crate::state::{GROUP, LARGE_GROUP, OPEN, TOP_N, split_time_first, time_first};
use crate::two_stacks::slide;
use crate::window_update::WindowUpdate;

/// Expiry is spread over commits so that a leap of the watermark cannot make one of them huge.
const MAX_EXPIRED_PER_FLUSH: usize = 50_000;

pub(crate) struct AlignedWindows {
    /// `None` for running totals.
    grid: Option<Grid>,
    /// The open windows, by their start.
    open: BTreeMap<Timestamp, OpenWindow>,
}

/// A window with groups that are not final.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct OpenWindow {
    groups: u64,
    /// Closing a large window takes several flushes. All groups before this value of `by` are final.
    final_before: Vec<u8>,
}

impl AlignedWindows {
    pub fn restore(grid: Option<Grid>, stored: &Store) -> Result<Self, WindowError> {
        let mut open = BTreeMap::new();
        stored.scan(&[OPEN], |key, value| {
            if key[0] != OPEN {
                return Ok::<_, WindowError>(ControlFlow::Break(()));
            }
            open.insert(split_time_first(key)?.0, postcard::from_bytes(value)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(Self { grid, open })
    }

    pub fn open_groups(&self) -> u64 {
        self.open.values().map(|open| open.groups).sum()
    }

    /// The end of the earliest open window. `None` for running totals, which never close.
    pub fn first_end(&self) -> Option<Timestamp> {
        let start = self.open.keys().next()?;
        self.grid.is_some().then(|| self.interval(*start).end)
    }

    /// Removes the replaceable rows of the `replaced` partitions, adds the partial results, and closes what is due.
    pub fn flush(
        &mut self,
        replaced: &[u16],
        partials: Vec<KeyedPartial>,
        large: &mut LargeGroupCache,
        context: &mut FlushContext<'_>,
        output: &mut OutputBuilder<'_>,
    ) -> Result<(), WindowError> {
        let has_replacement = !replaced.is_empty();
        let mut windows = self.assign_to_windows(partials);
        // A window without new rows is updated too if it is due to close, or may lose replaced rows.
        for &start in self.open.keys() {
            if !self.is_due(self.interval(start), context) {
                break;
            }
            windows.entry(start).or_default();
        }
        if has_replacement {
            for start in stored_starts(context.stored)? {
                windows.entry(start).or_default();
            }
        }

        let mut sweep_budget = if has_replacement { usize::MAX } else { context.budget.results };
        let mut has_unfinished_close = false;
        for (start, partials) in windows {
            let interval = self.interval(start);
            let before = self.open.get(&start).cloned();
            // Windows close in their order, which the anomaly rule would otherwise have to correct.
            let closes = self.is_due(interval, context) && !has_unfinished_close;
            // Under top N it is the ranks that become final, so the groups need no sweep.
            let finalizes_groups = closes && context.window.top.is_none();
            let sweep_from = if has_replacement {
                Some(Vec::new())
            } else if finalizes_groups {
                before.as_ref().map(|open| open.final_before.clone())
            } else {
                None
            };
            let open_groups = before.as_ref().map_or(0, |open| open.groups);
            let mut update = WindowUpdate {
                interval,
                closes,
                replaced,
                sweep_from,
                sweep_budget,
                open_groups,
                large,
                context,
                output,
            };
            update.apply(partials)?;
            sweep_budget = update.sweep_budget;

            let after = open_after(update, before.as_ref());
            if closes {
                has_unfinished_close = after.is_some();
                context.progress.closed.advance(interval.end);
                output.closed.push(start);
            }
            if after != before {
                self.save_open(start, after, context)?;
            }
        }
        self.expire(context)
    }

    fn interval(&self, start: Timestamp) -> Interval {
        self.grid.map_or(Interval::ALWAYS, |grid| grid.window(*grid.containing(start).end()))
    }

    fn is_due(&self, interval: Interval, context: &FlushContext<'_>) -> bool {
        self.grid.is_some() && context.closing.has_passed(interval.end)
    }

    /// Turns the partial results of slices into those of windows, by window start. Each window's are sorted by `by`.
    fn assign_to_windows(&self, mut partials: Vec<KeyedPartial>) -> BTreeMap<Timestamp, Vec<KeyedPartial>> {
        // The first bytes settle most of the order, and are compared as one number.
        partials.sort_by_cached_key(|KeyedPartial { by, .. }| {
            u128::from_be_bytes(std::array::from_fn(|index| by.get(index).copied().unwrap_or(0)))
        });
        let tiebreak = |partial: &KeyedPartial| (partial.part.replaced_by, partial.part.interval.start);
        partials.sort_by(|one, other| one.by.cmp(&other.by).then_with(|| tiebreak(one).cmp(&tiebreak(other))));

        let mut windows = BTreeMap::<_, Vec<_>>::new();
        let mut assign = |partial: KeyedPartial| windows.entry(partial.part.interval.start).or_default().push(partial);
        let Some(grid) = self.grid.filter(|grid| grid.overlap() > 1) else {
            // The windows do not overlap, so each slice is a window.
            partials.into_iter().for_each(assign);
            return windows;
        };
        let mut partials = partials.into_iter().peekable();
        while let Some(KeyedPartial { by, part }) = partials.next() {
            let replaced_by = part.replaced_by;
            let is_same_series = |next: &KeyedPartial| next.by == by && next.part.replaced_by == replaced_by;
            let more = std::iter::from_fn(|| partials.next_if(is_same_series));
            let parts = [part].into_iter().chain(more.map(|partial| partial.part));
            let slices: Vec<_> = parts.map(|part| (grid.containing(part.interval.start), part)).collect();
            slide(&slices, |number, part| {
                if let Some((_, interval)) = grid.windows(number..=number).next() {
                    assign(KeyedPartial { by: by.clone(), part: PartialAggregate { interval, ..part } });
                }
            });
        }
        windows
    }

    /// Records in memory and in the state that a window is open or, with `None`, that it no longer is.
    fn save_open(
        &mut self,
        start: Timestamp,
        open: Option<OpenWindow>,
        context: &mut FlushContext<'_>,
    ) -> Result<(), WindowError> {
        let value = open.as_ref().map(postcard::to_stdvec).transpose()?;
        context.state.push(Entry { key: time_first(OPEN, start, &[]), value });
        match open {
            Some(open) => self.open.insert(start, open),
            None => self.open.remove(&start),
        };
        Ok(())
    }

    /// Removes what is stored of the windows that have closed and that no row can change.
    fn expire(&self, context: &mut FlushContext<'_>) -> Result<(), WindowError> {
        if self.grid.is_none() || !context.window.can_refuse_late_rows() {
            return Ok(());
        }
        for kind in [GROUP, LARGE_GROUP, TOP_N] {
            let mut remaining = MAX_EXPIRED_PER_FLUSH;
            context.stored.scan(&[kind], |key, _| {
                if remaining == 0 || key[0] != kind {
                    return Ok::<_, WindowError>(ControlFlow::Break(()));
                }
                let (start, _) = split_time_first(key)?;
                if !context.is_expired(self.interval(start).end) || self.open.contains_key(&start) {
                    return Ok(ControlFlow::Break(()));
                }
                remaining -= 1;
                context.remove(key);
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(())
    }
}

/// What is still open of a window after its update. `None` if nothing is.
fn open_after(update: WindowUpdate<'_, '_, '_>, before: Option<&OpenWindow>) -> Option<OpenWindow> {
    let groups = update.open_groups;
    if update.closes {
        // A closing window stays open only if its sweep ran out of budget.
        return update.sweep_from.map(|final_before| OpenWindow { groups, final_before });
    }
    let has_new_groups = groups > before.map_or(0, |open| open.groups);
    let was_replaced = before.is_some() && !update.replaced.is_empty();
    if has_new_groups || was_replaced {
        // A new group may lie before the point that an unfinished close has reached.
        return Some(OpenWindow { groups, final_before: Vec::new() });
    }
    before.map(|open| OpenWindow { groups, final_before: open.final_before.clone() })
}

/// The start of every window that has a page.
fn stored_starts(stored: &Store) -> Result<Vec<Timestamp>, WindowError> {
    let mut starts = Vec::new();
    let mut from = vec![GROUP];
    while let Some((key, ..)) = crate::chunks::find(stored, &[GROUP], &from)? {
        let (start, _) = split_time_first(&key)?;
        starts.push(start);
        from = time_first(GROUP, start, &[u8::MAX]);
    }
    Ok(starts)
}
