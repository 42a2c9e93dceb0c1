//! One flush's update of one aligned window: takes its partial results, and gives the changed results and pages.

use std::iter::Peekable;

use tidemark_schema::Interval;
use tidemark_state::Store;
use tidemark_types::Timestamp;

use crate::WindowError;
use crate::chunks::Chunks;
use crate::flush_context::FlushContext;
use crate::group::{APPEND_FROM_BYTES, Group, KeyedPartial};
use crate::large_group_cache::{self, LargeGroupCache};
use crate::output_builder::OutputBuilder;
use crate::page::{Page, PageEdit, Record};
use crate::state::{LARGE_GROUP, time_first};

/// Stands in a page for a large group, which is stored under a key of its own.
const LARGE_GROUP_PLACEHOLDER: &[u8] = &[];

type Partials = Peekable<std::vec::IntoIter<KeyedPartial>>;

pub(crate) struct WindowUpdate<'a, 'r, 'w> {
    pub interval: Interval,
    /// Whether the groups that are visited become final.
    pub closes: bool,
    /// The partitions of the stream whose replaceable rows are removed.
    pub replaced: &'a [u16],
    /// From this value of `by` on, every group is visited (swept), and not only those with new rows.
    pub sweep_from: Option<Vec<u8>>,
    /// How many more groups the sweep may visit.
    pub sweep_budget: usize,
    /// How many groups are not final.
    pub open_groups: u64,
    pub large: &'a mut LargeGroupCache,
    pub context: &'a mut FlushContext<'r>,
    pub output: &'a mut OutputBuilder<'w>,
}

/// Buffers that are reused for one page after another.
#[derive(Default)]
struct PageBuffers {
    edit: PageEdit,
    encoded_group: Vec<u8>,
    /// Whether no row can change the page any more, so that it is not stored again.
    is_expired: bool,
}

impl WindowUpdate<'_, '_, '_> {
    /// Updates the pages that have partial results or are swept. `partials` must be sorted by `by`. Afterwards
    /// `sweep_from` says where the next flush has to resume, if the sweep is unfinished.
    pub fn apply(&mut self, partials: Vec<KeyedPartial>) -> Result<(), WindowError> {
        let mut partials = partials.into_iter().peekable();
        let mut buffers = PageBuffers::default();
        let is_window_expired = self.closes && self.context.is_expired(self.interval.end);
        loop {
            let next_swept = if self.sweep_budget > 0 { self.sweep_from.as_deref() } else { None };
            let next_changed = partials.peek().map(|partial| &*partial.by);
            let Some(from) = next_swept.into_iter().chain(next_changed).min() else { return Ok(()) };
            let page = Page::load(self.context.stored, self.interval.start, from)?;
            let is_swept = next_swept.is_some_and(|by| page.reaches(by));
            buffers.is_expired = is_window_expired && (is_swept || self.sweep_from.is_none());
            self.update_page(&page, is_swept, &mut partials, &mut buffers)?;
            if is_swept {
                self.sweep_from = page.next_page_key();
            }
            if buffers.is_expired {
                page.erase(&mut self.context.state);
            } else {
                page.write(&buffers.edit, &mut self.context.state)?;
            }
        }
    }

    /// A merge join of the page's stored groups with the partial results that belong in the page.
    fn update_page(
        &mut self,
        page: &Page,
        is_swept: bool,
        partials: &mut Partials,
        buffers: &mut PageBuffers,
    ) -> Result<(), WindowError> {
        let records = page.records()?;
        if is_swept {
            self.sweep_budget = self.sweep_budget.saturating_sub(records.len());
        }
        let mut records = records.into_iter().peekable();
        buffers.edit.clear();
        loop {
            let next = partials.next_if(|partial| page.reaches(&partial.by));
            let is_before_next = |by: &[u8]| next.as_ref().is_none_or(|next| by < &next.by[..]);
            while let Some(record) = records.next_if(|(by, _)| is_before_next(by)) {
                if is_swept {
                    self.sweep_group(record, buffers)?;
                } else {
                    buffers.edit.keep(record)?;
                }
            }
            let Some(KeyedPartial { by, part }) = next else { return Ok(()) };
            let mut group = match records.next_if(|(stored_by, _)| **stored_by == *by) {
                Some(record) => self.load(record)?,
                None => {
                    self.open_groups += 1;
                    Group::new(self.context.progress.revision_floor)
                }
            };
            self.remove_replaced_rows(&mut group);
            group.add(part);
            while let Some(more) = partials.next_if(|more| more.by == by) {
                group.add(more.part);
            }
            self.emit_and_store(&by, group, buffers)?;
        }
    }

    /// Visits a group without new rows. It is emitted again only if it closes or loses rows.
    fn sweep_group(&mut self, record: Record<'_>, buffers: &mut PageBuffers) -> Result<(), WindowError> {
        let mut group = self.load(record)?;
        let has_lost_rows = self.remove_replaced_rows(&mut group);
        let becomes_final = self.closes && !group.is_final;
        if has_lost_rows || becomes_final {
            self.emit_and_store(record.0, group, buffers)
        } else {
            buffers.edit.keep(record)
        }
    }

    /// Returns whether the group had any rows that are replaced.
    fn remove_replaced_rows(&self, group: &mut Group) -> bool {
        let has_any = group.has_rows_replaced_by(self.replaced);
        if has_any {
            for part in group.take_parts(self.replaced) {
                group.add(part);
            }
        }
        has_any
    }

    /// Gives the group its next revision, emits its result and stores it.
    fn emit_and_store(&mut self, by: &[u8], mut group: Group, buffers: &mut PageBuffers) -> Result<(), WindowError> {
        let start = self.interval.start;
        let is_empty = group.interval().is_none();
        if !group.is_final && (self.closes || is_empty) {
            self.open_groups = self.open_groups.saturating_sub(1);
        }
        group.revision += 1;
        group.is_final |= self.closes;
        self.output.push(by, &group)?;

        let large_key = || time_first(LARGE_GROUP, start, by);
        let was_large = group.is_stored();
        if is_empty {
            self.output.deleted.push((by.to_vec(), start));
            buffers.edit.note_removal();
        }
        if is_empty || buffers.is_expired {
            if was_large {
                group.erase(&large_key(), &mut self.context.state);
            }
            return Ok(());
        }
        if !was_large {
            buffers.encoded_group.clear();
            buffers.encoded_group = postcard::to_extend(&group, std::mem::take(&mut buffers.encoded_group))?;
            if buffers.encoded_group.len() < APPEND_FROM_BYTES {
                return buffers.edit.put((by, &buffers.encoded_group));
            }
        }
        group.save(&large_key(), &mut self.context.state)?;
        self.large.keep(large_key(), group, self.context.budget.large_bytes);
        let record = (by, LARGE_GROUP_PLACEHOLDER);
        if was_large { buffers.edit.keep(record) } else { buffers.edit.put(record) }
    }

    fn load(&mut self, record: Record<'_>) -> Result<Group, WindowError> {
        load_group(self.interval.start, record, |key| self.large.take(key, self.context.stored))
    }
}

/// Decodes the group of a record, or gets it from `load_large` if it is stored under a key of its own.
fn load_group(
    start: Timestamp,
    record: Record<'_>,
    load_large: impl FnOnce(&[u8]) -> Result<Option<Group>, WindowError>,
) -> Result<Group, WindowError> {
    let (by, group) = record;
    if group != LARGE_GROUP_PLACEHOLDER {
        return Group::load(group, Chunks::default());
    }
    let group = load_large(&time_first(LARGE_GROUP, start, by))?;
    Ok(group.ok_or(postcard::Error::DeserializeUnexpectedEnd)?)
}

/// Visits the stored groups of the window that begins at `start`.
pub(crate) fn scan(
    stored: &Store,
    start: Timestamp,
    mut visit: impl FnMut(&[u8], &Group) -> Result<(), WindowError>,
) -> Result<(), WindowError> {
    let mut next = Some(Vec::new());
    while let Some(from) = next {
        let page = Page::load(stored, start, &from)?;
        for record in page.records()? {
            let group = load_group(start, record, |key| large_group_cache::load(key, stored))?;
            visit(record.0, &group)?;
        }
        next = page.next_page_key();
    }
    Ok(())
}
