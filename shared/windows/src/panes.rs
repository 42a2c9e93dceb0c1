//! The groups of windows that all keys share: tumbling, hopping, and the one endless window of running totals.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use tidemark_pipeline::{Grid, Interval};
use tidemark_store::Snapshot;
use tidemark_values::Timestamp;

use crate::group::{Group, Part, Partial};
use crate::round::Round;
use crate::sheet::{GroupId, Sheet};
use crate::slide::slide;
use crate::state::{GROUP, LEADERS, split_time_first, time_first};
use crate::{WindowError, chunks};

/// Expiry is spread over commits so that a leap of the watermark cannot make one of them huge.
const MAX_EXPIRED_PER_FLUSH: usize = 50_000;
/// Running totals never close, so memory is only a cache of them.
const MAX_RUNNING_IN_MEMORY: usize = 100_000;

/// Open windows are in memory. Closed ones are only stored, and their groups come back one by one to be amended.
pub(crate) struct Panes {
    /// `None` for running totals.
    grid: Option<Grid>,
    /// By start.
    panes: BTreeMap<Timestamp, Pane>,
}

/// The groups of one window that are in memory.
struct Pane {
    interval: Interval,
    /// Each with whether it has changed.
    groups: IndexMap<Vec<u8>, (Group, bool), RandomState>,
    /// Indices into `groups`, so that a commit costs what changed and not what is open.
    changed: Vec<usize>,
}

impl Panes {
    /// Whatever `watermark` has passed is final, so the closed history is never read here.
    pub fn restore(grid: Option<Grid>, stored: &Snapshot<'_>, watermark: Timestamp) -> Result<Self, WindowError> {
        let mut panes = Self { grid, panes: BTreeMap::new() };
        let Some(grid) = grid else { return Ok(panes) };
        let first = time_first(GROUP, grid.window(*grid.containing(watermark).start()).start, &[]);
        chunks::scan(stored, &[GROUP], &first, |key, bytes, chunks| {
            panes.keep_if(key, Group::load(bytes, chunks)?, |group| !group.is_final)
        })?;
        Ok(panes)
    }

    pub fn len(&self) -> usize {
        self.panes.values().map(|pane| pane.groups.len()).sum()
    }

    pub fn first_end(&self) -> Option<Timestamp> {
        self.panes.values().next().map(|pane| pane.interval.end)
    }

    /// Takes the replaceable rows of some partitions out of every result.
    pub fn replace(&mut self, partitions: &[u16], round: &Round<'_>) -> Result<(), WindowError> {
        chunks::scan(round.stored, &[GROUP], &[GROUP], |key, bytes, chunks| {
            self.keep_if(key, Group::load(bytes, chunks)?, |group| group.has_rows_replaced_by(partitions))
        })?;
        for pane in self.panes.values_mut() {
            for index in 0..pane.groups.len() {
                if pane.groups[index].0.has_rows_replaced_by(partitions) {
                    let group = pane.change(index);
                    group.take_parts(partitions).into_iter().for_each(|part| group.add(part));
                }
            }
        }
        Ok(())
    }

    pub fn add(&mut self, mut partials: Vec<Partial>, round: &Round<'_>) -> Result<(), WindowError> {
        let Some(grid) = self.grid.filter(|grid| grid.overlap() > 1) else {
            return partials.into_iter().try_for_each(|Partial { by, part }| self.add_part(&by, part, round));
        };
        let line = |partial: &Partial| (partial.by.clone(), partial.part.replaced_by);
        partials.sort_by_cached_key(|partial| (line(partial), partial.part.interval.start));
        let mut partials = partials.into_iter().peekable();
        while let Some((by, replaced_by)) = partials.peek().map(line) {
            let own =
                std::iter::from_fn(|| partials.next_if(|next| next.by == by && next.part.replaced_by == replaced_by));
            let slices: Vec<_> = own.map(|Partial { part, .. }| (grid.containing(part.interval.start), part)).collect();
            slide(&slices, |number, part| match grid.windows(number..=number).next() {
                Some((_, interval)) => self.add_part(&by, Part { interval, ..part }, round),
                None => Ok(()),
            })?;
        }
        Ok(())
    }

    /// Closes what is due, and gives each changed group its next revision.
    pub fn settle(&mut self, round: &mut Round<'_>, sheet: &mut Sheet<'_>) -> Result<Vec<GroupId>, WindowError> {
        self.expire(round)?;
        let mut deleted = Vec::new();
        for pane in self.panes.values_mut() {
            if self.grid.is_some() && round.closing.has_passed(pane.interval.end) {
                pane.close();
                round.progress.closed.advance(pane.interval.end);
            }
            pane.settle(round, sheet, &mut deleted)?;
        }
        self.panes.retain(|_, pane| match self.grid {
            Some(_) => !round.closing.has_passed(pane.interval.end),
            None => pane.groups.len() <= MAX_RUNNING_IN_MEMORY,
        });
        Ok(deleted)
    }

    /// What is in memory is at least as new as what is stored.
    fn keep_if(
        &mut self,
        key: &[u8],
        group: Group,
        wanted: impl Fn(&Group) -> bool,
    ) -> Result<ControlFlow<()>, WindowError> {
        if let Some(interval) = group.interval().filter(|_| wanted(&group)) {
            self.pane(interval).groups.entry(split_time_first(key)?.1.to_vec()).or_insert((group, false));
        }
        Ok(ControlFlow::Continue(()))
    }

    fn pane(&mut self, interval: Interval) -> &mut Pane {
        self.panes.entry(interval.start).or_insert_with(|| Pane {
            interval,
            groups: IndexMap::default(),
            changed: Vec::new(),
        })
    }

    /// The part's interval is that of a window.
    fn add_part(&mut self, by: &[u8], part: Part, round: &Round<'_>) -> Result<(), WindowError> {
        let Interval { start, end } = part.interval;
        let may_be_stored = self.grid.is_none() || round.progress.closed.has_passed(end);
        let pane = self.pane(part.interval);
        let index = match pane.groups.get_index_of(by) {
            Some(index) => index,
            None => {
                let stored =
                    if may_be_stored { chunks::get(round.stored, &time_first(GROUP, start, by))? } else { None };
                let stored = stored.map(|(bytes, chunks)| Group::load(&bytes, chunks)).transpose()?;
                let group = stored.unwrap_or_else(|| Group::new(round.progress.revision_floor));
                pane.groups.insert_full(by.to_vec(), (group, false)).0
            }
        };
        pane.change(index).add(part);
        Ok(())
    }

    fn expire(&self, round: &mut Round<'_>) -> Result<(), WindowError> {
        let Some(grid) = self.grid.filter(|_| round.window.ever_seals()) else { return Ok(()) };
        for kind in [GROUP, LEADERS] {
            let mut room = MAX_EXPIRED_PER_FLUSH;
            round.stored.scan(&[kind], |key, _| {
                let end = |start| grid.window(*grid.containing(start).end()).end;
                if room == 0 || key[0] != kind || !round.is_out_of_reach(end(split_time_first(key)?.0)) {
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

impl Pane {
    fn change(&mut self, index: usize) -> &mut Group {
        let (group, has_changed) = &mut self.groups[index];
        if !std::mem::replace(has_changed, true) {
            self.changed.push(index);
        }
        group
    }

    /// Those that are final already, and have no news, are not sent again.
    fn close(&mut self) {
        for index in 0..self.groups.len() {
            if !self.groups[index].0.is_final {
                self.change(index).is_final = true;
            }
        }
    }

    fn settle(
        &mut self,
        round: &mut Round<'_>,
        sheet: &mut Sheet<'_>,
        deleted: &mut Vec<GroupId>,
    ) -> Result<(), WindowError> {
        let (Interval { start, end }, deleted_before) = (self.interval, deleted.len());
        let is_out_of_reach = round.is_out_of_reach(end);
        for index in self.changed.drain(..) {
            let Some((by, (group, has_changed))) = self.groups.get_index_mut(index) else { continue };
            let (key, is_vacant) = (time_first(GROUP, start, by), group.interval().is_none());
            (group.revision, *has_changed) = (group.revision + 1, false);
            sheet.push(by, group)?;
            deleted.extend(is_vacant.then(|| (by.clone(), start)));
            if is_vacant || is_out_of_reach {
                group.erase(&key, &mut round.state);
            } else {
                group.save(&key, &mut round.state)?;
            }
        }
        if deleted.len() > deleted_before {
            self.groups.retain(|_, (group, _)| group.interval().is_some());
        }
        Ok(())
    }
}
