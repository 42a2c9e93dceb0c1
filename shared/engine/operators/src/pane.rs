//! One flush's work on one window: a pass over those of its pages that change.

use std::iter::Peekable;

use tidemark_schema::Interval;
use tidemark_state::Snapshot;
use tidemark_types::Timestamp;

use crate::WindowError;
use crate::chunks::Chunks;
use crate::group::{APPEND_FROM_BYTES, Group, Partial};
use crate::large::{self, LargeGroups};
use crate::output_builder::OutputBuilder;
use crate::page::{Edit, Page, Record};
use crate::round::Round;
use crate::state::{LARGE_GROUP, time_first};

/// In a page, in place of a group that is stored under a key of its own.
const ELSEWHERE: &[u8] = &[];

type Partials = Peekable<std::vec::IntoIter<Partial>>;

pub(crate) struct Pane<'a, 'r, 'w> {
    pub interval: Interval,
    /// Whether the groups that are met become final.
    pub closes: bool,
    /// The partitions of the stream whose replaceable rows go.
    pub replaced: &'a [u16],
    /// From this value of `by` on, every group is looked at, and not only those with new rows.
    pub sweep: Option<Vec<u8>>,
    /// How many more groups the sweep may look at.
    pub room: usize,
    /// How many groups are not final.
    pub open: u64,
    pub large: &'a mut LargeGroups,
    pub round: &'a mut Round<'r>,
    pub sheet: &'a mut OutputBuilder<'w>,
}

/// Buffers that serve one page after another.
#[derive(Default)]
struct Desk {
    edit: Edit,
    group: Vec<u8>,
    /// Whether no row can change the page any more, so that it is not stored again.
    is_spent: bool,
}

impl Pane<'_, '_, '_> {
    /// `partials` are in the order of `by`. Afterwards `sweep` says where the next flush has to go on, if it must.
    pub fn settle(&mut self, partials: Vec<Partial>) -> Result<(), WindowError> {
        let (mut partials, mut desk) = (partials.into_iter().peekable(), Desk::default());
        let is_out_of_reach = self.closes && self.round.is_out_of_reach(self.interval.end);
        loop {
            let sweep = self.sweep.as_deref().filter(|_| self.room > 0);
            let next = partials.peek().map(|partial| &*partial.by);
            let Some(from) = sweep.into_iter().chain(next).min() else { return Ok(()) };
            let page = Page::of(self.round.stored, self.interval.start, from)?;
            let is_swept = sweep.is_some_and(|sweep| page.reaches(sweep));
            desk.is_spent = is_out_of_reach && (is_swept || self.sweep.is_none());
            self.revise(&page, is_swept, &mut partials, &mut desk)?;
            if is_swept {
                self.sweep = page.beyond();
            }
            if desk.is_spent {
                page.erase(&mut self.round.state);
            } else {
                page.write(&desk.edit, &mut self.round.state)?;
            }
        }
    }

    /// Goes through the stored groups and the partial results side by side.
    fn revise(
        &mut self,
        page: &Page,
        is_swept: bool,
        partials: &mut Partials,
        desk: &mut Desk,
    ) -> Result<(), WindowError> {
        let records = page.records()?;
        self.room = self.room.saturating_sub(if is_swept { records.len() } else { 0 });
        let mut records = records.into_iter().peekable();
        desk.edit.clear();
        loop {
            let next = partials.next_if(|partial| page.reaches(&partial.by));
            while let Some(record) = records.next_if(|(by, _)| next.as_ref().is_none_or(|next| *by < &next.by[..])) {
                if is_swept { self.look_at(record, desk)? } else { desk.edit.keep(record)? }
            }
            let Some(Partial { by, part }) = next else { return Ok(()) };
            let stored = records.next_if(|(own, _)| **own == *by).map(|(_, group)| group);
            let mut group = match stored {
                Some(stored) => self.load((&by, stored))?,
                None => {
                    self.open += 1;
                    Group::new(self.round.progress.revision_floor)
                }
            };
            self.void_replaced(&mut group);
            group.add(part);
            while let Some(more) = partials.next_if(|more| more.by == by) {
                group.add(more.part);
            }
            self.change(&by, group, desk)?;
        }
    }

    /// A group without new rows is sent again only if it closes, or loses rows.
    fn look_at(&mut self, record: Record<'_>, desk: &mut Desk) -> Result<(), WindowError> {
        let mut group = self.load(record)?;
        if self.void_replaced(&mut group) || (self.closes && !group.is_final) {
            self.change(record.0, group, desk)
        } else {
            desk.edit.keep(record)
        }
    }

    /// Returns whether it had any such rows.
    fn void_replaced(&self, group: &mut Group) -> bool {
        let has_any = group.has_rows_replaced_by(self.replaced);
        if has_any {
            group.take_parts(self.replaced).into_iter().for_each(|part| group.add(part));
        }
        has_any
    }

    /// Gives the group its next revision, sends it and stores it.
    fn change(&mut self, by: &[u8], mut group: Group, desk: &mut Desk) -> Result<(), WindowError> {
        let (start, is_vacant) = (self.interval.start, group.interval().is_none());
        self.open = self.open.saturating_sub((!group.is_final && (self.closes || is_vacant)).into());
        (group.revision, group.is_final) = (group.revision + 1, group.is_final || self.closes);
        self.sheet.push(by, &group)?;
        let (own_key, was_elsewhere) = (|| time_first(LARGE_GROUP, start, by), group.is_stored());
        if is_vacant {
            self.sheet.deleted.push((by.to_vec(), start));
            desk.edit.note_removal();
        }
        if is_vacant || desk.is_spent {
            was_elsewhere.then(|| group.erase(&own_key(), &mut self.round.state));
            return Ok(());
        }
        if !was_elsewhere {
            desk.group.clear();
            desk.group = postcard::to_extend(&group, std::mem::take(&mut desk.group))?;
            if desk.group.len() < APPEND_FROM_BYTES {
                return desk.edit.put((by, &desk.group));
            }
        }
        group.save(&own_key(), &mut self.round.state)?;
        self.large.keep(own_key(), group, self.round.budget.large_bytes);
        if was_elsewhere { desk.edit.keep((by, ELSEWHERE)) } else { desk.edit.put((by, ELSEWHERE)) }
    }

    fn load(&mut self, record: Record<'_>) -> Result<Group, WindowError> {
        load(self.interval.start, record, |key| self.large.take(key, self.round.stored))
    }
}

fn load(
    start: Timestamp,
    (by, group): Record<'_>,
    from_elsewhere: impl FnOnce(&[u8]) -> Result<Option<Group>, WindowError>,
) -> Result<Group, WindowError> {
    if group != ELSEWHERE {
        return Group::load(group, Chunks::default());
    }
    Ok(from_elsewhere(&time_first(LARGE_GROUP, start, by))?.ok_or(postcard::Error::DeserializeUnexpectedEnd)?)
}

/// Visits the stored groups of the window that begins at `start`.
pub(crate) fn scan(
    stored: &Snapshot<'_>,
    start: Timestamp,
    mut visit: impl FnMut(&[u8], &Group) -> Result<(), WindowError>,
) -> Result<(), WindowError> {
    let mut next = Some(Vec::new());
    while let Some(from) = next {
        let page = Page::of(stored, start, &from)?;
        for record in page.records()? {
            visit(record.0, &load(start, record, |key| large::load(key, stored))?)?;
        }
        next = page.beyond();
    }
    Ok(())
}
