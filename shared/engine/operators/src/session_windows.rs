//! Session windows: takes partial results and gives the changed sessions. A row can join two sessions; the one that
//! began first lives on.
//!
//! Sessions are in the store, and come into memory for one flush. Each open session has a timer there, at or before
//! its end. A session that grows leaves its timer where it is, and gets a later one only when that timer fires.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use tidemark_schema::Interval;
use tidemark_state::{Entry, Store};
use tidemark_types::Timestamp;

use crate::flush_context::FlushContext;
use crate::group::{Group, KeyedPartial};
use crate::large_group_cache::LargeGroupCache;
use crate::output_builder::OutputBuilder;
use crate::state::{OPEN, SESSION, split_time_first, split_time_last, time_first, time_last};
use crate::{WindowError, chunks};

type Key = Vec<u8>;

pub(crate) struct SessionWindows {
    /// The time of the first timer.
    first_end: Option<Timestamp>,
    /// Where the search for expired sessions resumes.
    swept_to: Option<Key>,
}

/// The sessions that one flush has loaded or created, under the keys that they are stored by.
struct WorkingSet<'a, 'r> {
    live: BTreeMap<Key, Session>,
    /// The sessions that a replacement or a merge has emptied.
    emptied: BTreeMap<Key, Session>,
    large: &'a mut LargeGroupCache,
    context: &'a mut FlushContext<'r>,
}

struct Session {
    group: Group,
    /// The session's end as of the last flush.
    end_sent: Timestamp,
    has_new_rows: bool,
    has_timer: bool,
}

impl Session {
    fn new(group: Group) -> Self {
        Self { end_sent: end_of(&group), has_new_rows: false, has_timer: is_open(&group), group }
    }
}

fn end_of(group: &Group) -> Timestamp {
    group.interval().map_or(Timestamp::MIN, |interval| interval.end)
}

/// Whether the session is stored and not final.
fn is_open(group: &Group) -> bool {
    group.is_stored() && !group.is_final
}

impl SessionWindows {
    pub fn restore(stored: &Store) -> Result<Self, WindowError> {
        Ok(Self { first_end: scan_timers(stored, |_, _| Ok(false))?, swept_to: None })
    }

    /// No open session ends before this.
    pub fn first_end(&self) -> Option<Timestamp> {
        self.first_end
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
        let mut sessions = WorkingSet { live: BTreeMap::new(), emptied: BTreeMap::new(), large, context };
        let remaining = if replaced.is_empty() { Vec::new() } else { sessions.replace(replaced)? };
        for partial in remaining.into_iter().chain(partials) {
            sessions.add(partial)?;
        }
        self.first_end = sessions.fire_timers()?;
        self.swept_to = sessions.expire(self.swept_to.take())?;
        let emptied = std::mem::take(&mut sessions.emptied);
        let live = std::mem::take(&mut sessions.live);
        for (key, session) in emptied.into_iter().chain(live) {
            if let Some(timer) = sessions.emit_and_store(key, session, output)? {
                self.first_end = Some(self.first_end.map_or(timer, |first| first.min(timer)));
            }
        }
        Ok(())
    }
}

/// Calls `take` with each timer's time and session key, in order, until it returns false. Returns that timer's time.
fn scan_timers(
    stored: &Store,
    mut take: impl FnMut(Timestamp, &[u8]) -> Result<bool, WindowError>,
) -> Result<Option<Timestamp>, WindowError> {
    let mut first_left = None;
    stored.scan(&[OPEN], |key, _| {
        if key[0] == OPEN {
            let (time, session) = split_time_first(key)?;
            if take(time, session)? {
                return Ok(ControlFlow::Continue(()));
            }
            first_left = Some(time);
        }
        Ok::<_, WindowError>(ControlFlow::Break(()))
    })?;
    Ok(first_left)
}

impl WorkingSet<'_, '_> {
    /// Empties every session that has replaceable rows of `partitions`, and returns its other parts. Added again, they
    /// may form several sessions.
    fn replace(&mut self, partitions: &[u16]) -> Result<Vec<KeyedPartial>, WindowError> {
        let mut remaining = Vec::new();
        *self.large = LargeGroupCache::default();
        chunks::scan(self.context.stored, &[SESSION], &[SESSION], |key, bytes, chunks| {
            let mut session = Session::new(Group::load(bytes, chunks)?);
            if session.group.has_rows_replaced_by(partitions) {
                let by = split_time_last(key)?.0;
                for part in session.group.take_parts(partitions) {
                    remaining.push(KeyedPartial { by: by.into(), part });
                }
                self.emptied.insert(key.to_vec(), session);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(remaining)
    }

    /// Adds a partial result, and merges all the sessions that it overlaps into the earliest.
    fn add(&mut self, partial: KeyedPartial) -> Result<(), WindowError> {
        let KeyedPartial { by, part } = partial;
        self.load_overlapping(&by, part.interval)?;
        let key_at = |time| time_last(SESSION, &by, time);
        let latest_first = self.live.range(key_at(Timestamp::MIN)..key_at(part.interval.end)).rev();
        let overlapping = latest_first.take_while(|(_, session)| end_of(&session.group) > part.interval.start);
        let mut keys: BTreeSet<_> = overlapping.map(|(key, _)| key.clone()).collect();
        keys.insert(key_at(part.interval.start));

        let Some(first) = keys.pop_first() else { return Ok(()) };
        let existing = self.live.remove(&first).or_else(|| self.emptied.remove(&first));
        let revision_floor = self.context.progress.revision_floor;
        let mut merged = existing.unwrap_or_else(|| Session::new(Group::new(revision_floor)));
        merged.group.add(part);
        for (key, mut absorbed) in keys.iter().filter_map(|key| self.live.remove_entry(key)) {
            for part in absorbed.group.take_parts(&[]) {
                merged.group.add(part);
            }
            self.emptied.insert(key, absorbed);
        }
        self.live.insert(first, Session { has_new_rows: true, ..merged });
        Ok(())
    }

    /// Loads the stored sessions of a key that may overlap `interval`.
    fn load_overlapping(&mut self, by: &[u8], interval: Interval) -> Result<(), WindowError> {
        let stored = self.context.stored;
        let least = time_last(SESSION, by, Timestamp::MIN);
        stored.scan_back(&least, &time_last(SESSION, by, interval.end), |entry, _| {
            let key = chunks::owner(entry);
            self.load(key)?;
            let is_last = split_time_last(key)?.1 <= interval.start;
            Ok(if is_last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })
    }

    fn contains(&self, key: &[u8]) -> bool {
        self.live.contains_key(key) || self.emptied.contains_key(key)
    }

    /// Loads a stored session, unless it is loaded already.
    fn load(&mut self, key: &[u8]) -> Result<(), WindowError> {
        if !self.contains(key)
            && let Some(group) = self.large.take(key, self.context.stored)?
        {
            self.live.insert(key.to_vec(), Session::new(group));
        }
        Ok(())
    }

    /// Removes the timers that are due and loads their sessions. Returns the time of the first timer that is left.
    fn fire_timers(&mut self) -> Result<Option<Timestamp>, WindowError> {
        let mut remaining = self.context.budget.results;
        scan_timers(self.context.stored, |time, key| {
            if remaining == 0 || !self.context.closing.has_passed(time) {
                return Ok(false);
            }
            remaining -= 1;
            self.context.remove(&time_first(OPEN, time, key));
            self.load(key)?;
            if let Some(session) = self.live.get_mut(key) {
                session.has_timer = false;
            }
            Ok(true)
        })
    }

    /// Emits and stores a session if it has changed or closes. Returns the time of its new timer, if it gets one.
    fn emit_and_store(
        &mut self,
        key: Key,
        session: Session,
        output: &mut OutputBuilder<'_>,
    ) -> Result<Option<Timestamp>, WindowError> {
        let Session { mut group, end_sent, has_new_rows, has_timer } = session;
        let context = &mut *self.context;
        let (by, start) = split_time_last(&key)?;
        let end = end_of(&group);
        let was_open = is_open(&group);
        let is_empty = group.interval().is_none();
        let is_due = context.closing.has_passed(end);
        if has_new_rows || is_empty || (is_due && was_open) {
            // A closed session that grows past the watermark is open again, and its final row must leave the lake.
            let reopens = group.is_final && end != end_sent && !is_due;
            if group.is_stored() && (is_empty || reopens) {
                output.deleted.push((by.to_vec(), start));
            }
            group.revision += 1;
            group.is_final = is_due || (group.is_final && !reopens);
            output.push(by, &group)?;
            if is_empty || context.is_expired(end) {
                group.erase(&key, &mut context.state);
            } else {
                group.save(&key, &mut context.state)?;
            }
            if group.is_final {
                context.progress.closed.advance(end);
            }
        }
        let open = &mut context.progress.open_sessions;
        *open = (*open + u64::from(is_open(&group))).saturating_sub(was_open.into());
        let needs_timer = is_open(&group) && (!has_timer || end < end_sent);
        if needs_timer {
            context.state.push(Entry { key: time_first(OPEN, end, &key), value: Some(vec![1]) });
        }
        self.large.keep(key, group, context.budget.large_bytes);
        Ok(needs_timer.then_some(end))
    }

    /// Removes the expired sessions among the next few, cycling through the store, and returns where to resume.
    /// Checking more sessions than a flush adds keeps the state bounded.
    fn expire(&mut self, from: Option<Key>) -> Result<Option<Key>, WindowError> {
        if !self.context.window.can_refuse_late_rows() {
            return Ok(None);
        }
        let mut remaining = 2 * self.live.len() + 100;
        let mut next = None;
        chunks::scan(self.context.stored, &[SESSION], &from.unwrap_or(vec![SESSION]), |key, bytes, chunks| {
            if remaining == 0 {
                next = Some(key.to_vec());
                return Ok(ControlFlow::Break(()));
            }
            remaining -= 1;
            if !self.contains(key) {
                let mut group = Group::load(bytes, chunks)?;
                if group.is_final && self.context.is_expired(end_of(&group)) {
                    group.erase(key, &mut self.context.state);
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(next)
    }
}
