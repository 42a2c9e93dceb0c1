//! The windows that all keys share: tumbling, hopping, and the one endless window of running totals. Their groups are
//! in the store, so memory does not grow with the keys.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use tidemark_plan::Grid;
use tidemark_schema::Interval;
use tidemark_state::{Entry, Snapshot};
use tidemark_types::Timestamp;

use crate::WindowError;
use crate::group::{Part, Partial};
use crate::large::LargeGroups;
use crate::output_builder::OutputBuilder;
use crate::pane::Pane;
use crate::round::Round;
use crate::slide::slide;
use crate::state::{GROUP, LARGE_GROUP, LEADERS, OPEN, split_time_first, time_first};

/// Expiry is spread over commits so that a leap of the watermark cannot make one of them huge.
const MAX_EXPIRED_PER_FLUSH: usize = 50_000;

pub(crate) struct Panes {
    /// `None` for running totals.
    grid: Option<Grid>,
    /// By start.
    open: BTreeMap<Timestamp, Open>,
}

/// A window with groups that are not final.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Open {
    groups: u64,
    /// Closing a large window takes several flushes. All groups before this value of `by` are final.
    final_before: Vec<u8>,
}

impl Panes {
    pub fn restore(grid: Option<Grid>, stored: &Snapshot<'_>) -> Result<Self, WindowError> {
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

    /// Of the windows that are open, and can close.
    pub fn first_end(&self) -> Option<Timestamp> {
        self.grid.and(self.open.keys().next()).map(|start| self.interval(*start).end)
    }

    /// Voids the replaceable rows of some partitions, adds the partial results, and closes what is due.
    pub fn flush(
        &mut self,
        replaced: &[u16],
        partials: Vec<Partial>,
        large: &mut LargeGroups,
        round: &mut Round<'_>,
        sheet: &mut OutputBuilder<'_>,
    ) -> Result<(), WindowError> {
        let mut panes = self.by_window(partials);
        let due = self.open.keys().copied().take_while(|start| self.is_due(self.interval(*start), round));
        for start in due.chain(if replaced.is_empty() { Vec::new() } else { stored_starts(round.stored)? }) {
            panes.entry(start).or_default();
        }
        let (mut room, mut is_behind) = (if replaced.is_empty() { round.budget.results } else { usize::MAX }, false);
        for (start, partials) in panes {
            let (interval, before) = (self.interval(start), self.open.get(&start).cloned());
            // Windows close in their order, which the anomaly rule would otherwise have to correct.
            let closes = self.is_due(interval, round) && !is_behind;
            // Of leaders it is the ranks that become final, so their groups need not be looked at.
            let unclosed = before.as_ref().filter(|_| closes && round.window.top.is_none());
            let sweep = if replaced.is_empty() { unclosed.map(|it| it.final_before.clone()) } else { Some(Vec::new()) };
            let open = before.as_ref().map_or(0, |before| before.groups);
            let mut pane = Pane { interval, closes, replaced, sweep, room, open, large, round, sheet };
            pane.settle(partials)?;

            let now = match (closes, pane.sweep) {
                (true, rest) => rest.map(|final_before| Open { groups: pane.open, final_before }),
                // A new group may lie before where a close that was cut short has come to.
                (false, _) if pane.open > open || (before.is_some() && !replaced.is_empty()) => {
                    Some(Open { groups: pane.open, final_before: Vec::new() })
                }
                (false, _) => before.clone().map(|before| Open { groups: pane.open, ..before }),
            };
            (room, is_behind) = (pane.room, is_behind || (closes && now.is_some()));
            if closes {
                round.progress.closed.advance(interval.end);
                sheet.closed.push(start);
            }
            if now != before {
                self.record(start, now, round)?;
            }
        }
        self.expire(round)
    }

    fn interval(&self, start: Timestamp) -> Interval {
        self.grid.map_or(Interval::ALWAYS, |grid| grid.window(*grid.containing(start).end()))
    }

    fn is_due(&self, interval: Interval, round: &Round<'_>) -> bool {
        self.grid.is_some() && round.closing.has_passed(interval.end)
    }

    /// From slices to windows. The partial results of each are in the order of `by`.
    fn by_window(&self, mut partials: Vec<Partial>) -> BTreeMap<Timestamp, Vec<Partial>> {
        // The first bytes settle most of the order, and are compared as one number.
        partials.sort_by_cached_key(|Partial { by, .. }| {
            u128::from_be_bytes(std::array::from_fn(|index| by.get(index).copied().unwrap_or(0)))
        });
        let line = |partial: &Partial| (partial.part.replaced_by, partial.part.interval.start);
        partials.sort_by(|one, other| one.by.cmp(&other.by).then_with(|| line(one).cmp(&line(other))));

        let mut panes = BTreeMap::<_, Vec<_>>::new();
        let mut place = |partial: Partial| panes.entry(partial.part.interval.start).or_default().push(partial);
        let Some(grid) = self.grid.filter(|grid| grid.overlap() > 1) else {
            partials.into_iter().for_each(place);
            return panes;
        };
        let mut partials = partials.into_iter().peekable();
        while let Some(Partial { by, part }) = partials.next() {
            let replaced_by = part.replaced_by;
            let more =
                std::iter::from_fn(|| partials.next_if(|next| next.by == by && next.part.replaced_by == replaced_by));
            let parts = [part].into_iter().chain(more.map(|partial| partial.part));
            let slices: Vec<_> = parts.map(|part| (grid.containing(part.interval.start), part)).collect();
            slide(&slices, |number, part| {
                if let Some((_, interval)) = grid.windows(number..=number).next() {
                    place(Partial { by: by.clone(), part: Part { interval, ..part } });
                }
            });
        }
        panes
    }

    fn record(&mut self, start: Timestamp, open: Option<Open>, round: &mut Round<'_>) -> Result<(), WindowError> {
        let value = open.as_ref().map(postcard::to_stdvec).transpose()?;
        round.state.push(Entry { key: time_first(OPEN, start, &[]), value });
        match open {
            Some(open) => self.open.insert(start, open),
            None => self.open.remove(&start),
        };
        Ok(())
    }

    /// Removes what is stored of the windows that have closed and that no row can change.
    fn expire(&self, round: &mut Round<'_>) -> Result<(), WindowError> {
        if self.grid.is_none() || !round.window.ever_seals() {
            return Ok(());
        }
        for kind in [GROUP, LARGE_GROUP, LEADERS] {
            let mut room = MAX_EXPIRED_PER_FLUSH;
            round.stored.scan(&[kind], |key, _| {
                let is_spent =
                    |start| round.is_out_of_reach(self.interval(start).end) && !self.open.contains_key(&start);
                if room == 0 || key[0] != kind || !is_spent(split_time_first(key)?.0) {
                    return Ok::<_, WindowError>(ControlFlow::Break(()));
                }
                room -= 1;
                round.remove(key);
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(())
    }
}

/// Of every window that has a page.
fn stored_starts(stored: &Snapshot<'_>) -> Result<Vec<Timestamp>, WindowError> {
    let (mut starts, mut from) = (Vec::new(), vec![GROUP]);
    while let Some((key, ..)) = crate::chunks::find(stored, &[GROUP], &from)? {
        let (start, _) = split_time_first(&key)?;
        starts.push(start);
        from = time_first(GROUP, start, &[u8::MAX]);
    }
    Ok(starts)
}
