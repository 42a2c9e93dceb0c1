//! The groups of session windows. A row can join two of them; the one that began first lives on.
//!
//! Sessions are in the store, and come into memory for one flush. Each open one has a reminder there, at or before its
//! end. A session that grows leaves its reminder where it is, and gets a later one only when that comes due.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use tidemark_schema::Interval;
use tidemark_state::{Entry, Snapshot};
use tidemark_types::Timestamp;

use crate::group::{Group, Partial};
use crate::large::LargeGroups;
use crate::output_builder::OutputBuilder;
use crate::round::Round;
use crate::state::{OPEN, SESSION, split_time_first, split_time_last, time_first, time_last};
use crate::{WindowError, chunks};

type Key = Vec<u8>;

pub(crate) struct Sessions {
    /// The time of the first reminder.
    first_end: Option<Timestamp>,
    /// Where the search for expired sessions goes on.
    swept_to: Option<Key>,
}

/// The sessions that one flush has to do with, under the keys that they are stored by.
struct Touched<'a, 'r> {
    live: BTreeMap<Key, Session>,
    /// Those that have been emptied.
    gone: BTreeMap<Key, Session>,
    large: &'a mut LargeGroups,
    round: &'a mut Round<'r>,
}

struct Session {
    group: Group,
    /// As of the last flush.
    end_sent: Timestamp,
    has_news: bool,
    has_reminder: bool,
}

impl Session {
    fn of(group: Group) -> Self {
        Self { end_sent: end_of(&group), has_news: false, has_reminder: is_open(&group), group }
    }
}

fn end_of(group: &Group) -> Timestamp {
    group.interval().map_or(Timestamp::MIN, |interval| interval.end)
}

/// As it is stored.
fn is_open(group: &Group) -> bool {
    group.is_stored() && !group.is_final
}

impl Sessions {
    pub fn restore(stored: &Snapshot<'_>) -> Result<Self, WindowError> {
        Ok(Self { first_end: reminders(stored, |_, _| Ok(false))?, swept_to: None })
    }

    /// No open session ends before this.
    pub fn first_end(&self) -> Option<Timestamp> {
        self.first_end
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
        let mut touched = Touched { live: BTreeMap::new(), gone: BTreeMap::new(), large, round };
        let left = if replaced.is_empty() { Vec::new() } else { touched.replace(replaced)? };
        left.into_iter().chain(partials).try_for_each(|partial| touched.add(partial))?;
        self.first_end = touched.recall()?;
        self.swept_to = touched.expire(self.swept_to.take())?;
        let (gone, live) = (std::mem::take(&mut touched.gone), std::mem::take(&mut touched.live));
        for (key, session) in gone.into_iter().chain(live) {
            self.first_end = self.first_end.into_iter().chain(touched.settle(key, session, sheet)?).min();
        }
        Ok(())
    }
}

/// Shows `take` each reminder, with the key of its session, until it leaves one. Returns the time of that one.
fn reminders(
    stored: &Snapshot<'_>,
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

impl Touched<'_, '_> {
    /// Empties every session that has replaceable rows of some partitions. What is left of one may be several.
    fn replace(&mut self, partitions: &[u16]) -> Result<Vec<Partial>, WindowError> {
        let mut left = Vec::new();
        *self.large = LargeGroups::default();
        chunks::scan(self.round.stored, &[SESSION], &[SESSION], |key, bytes, chunks| {
            let mut session = Session::of(Group::load(bytes, chunks)?);
            if session.group.has_rows_replaced_by(partitions) {
                let by = split_time_last(key)?.0;
                left.extend(
                    session.group.take_parts(partitions).into_iter().map(|part| Partial { by: by.into(), part }),
                );
                self.gone.insert(key.to_vec(), session);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(left)
    }

    fn add(&mut self, Partial { by, part }: Partial) -> Result<(), WindowError> {
        self.fetch(&by, part.interval)?;
        let [least, own, beyond] =
            [Timestamp::MIN, part.interval.start, part.interval.end].map(|time| time_last(SESSION, &by, time));
        let earlier = self.live.range(least..beyond).rev();
        let touched = earlier.take_while(|(_, session)| end_of(&session.group) > part.interval.start);
        let mut keys: BTreeSet<_> = touched.map(|(key, _)| key.clone()).chain([own]).collect();

        let Some(first) = keys.pop_first() else { return Ok(()) };
        let host = self.live.remove(&first).or_else(|| self.gone.remove(&first));
        let mut host = host.unwrap_or_else(|| Session::of(Group::new(self.round.progress.revision_floor)));
        host.group.add(part);
        for (key, mut joined) in keys.iter().filter_map(|key| self.live.remove_entry(key)) {
            joined.group.take_parts(&[]).into_iter().for_each(|part| host.group.add(part));
            self.gone.insert(key, joined);
        }
        self.live.insert(first, Session { has_news: true, ..host });
        Ok(())
    }

    /// Brings in the stored sessions of a key that may overlap `interval`.
    fn fetch(&mut self, by: &[u8], interval: Interval) -> Result<(), WindowError> {
        let (stored, least) = (self.round.stored, time_last(SESSION, by, Timestamp::MIN));
        stored.scan_back(&least, &time_last(SESSION, by, interval.end), |entry, _| {
            let key = chunks::owner(entry);
            self.bring(key)?;
            let is_last = split_time_last(key)?.1 <= interval.start;
            Ok(if is_last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })
    }

    fn bring(&mut self, key: &[u8]) -> Result<(), WindowError> {
        if !self.live.contains_key(key) && !self.gone.contains_key(key) {
            self.live.extend(self.large.take(key, self.round.stored)?.map(|group| (key.to_vec(), Session::of(group))));
        }
        Ok(())
    }

    /// Brings in the sessions whose reminders are due. Returns the time of the first reminder that is left.
    fn recall(&mut self) -> Result<Option<Timestamp>, WindowError> {
        let mut room = self.round.budget.results;
        reminders(self.round.stored, |time, key| {
            if room == 0 || !self.round.closing.has_passed(time) {
                return Ok(false);
            }
            room -= 1;
            self.round.remove(&time_first(OPEN, time, key));
            self.bring(key)?;
            self.live.get_mut(key).into_iter().for_each(|session| session.has_reminder = false);
            Ok(true)
        })
    }

    /// Sends and stores a session if it has changed or closes. Returns the time of its new reminder, if it gets one.
    fn settle(
        &mut self,
        key: Key,
        session: Session,
        sheet: &mut OutputBuilder<'_>,
    ) -> Result<Option<Timestamp>, WindowError> {
        let (Session { mut group, end_sent, has_news, has_reminder }, round) = (session, &mut *self.round);
        let ((by, start), end) = (split_time_last(&key)?, end_of(&group));
        let (was_open, is_vacant, is_due) =
            (is_open(&group), group.interval().is_none(), round.closing.has_passed(end));
        if has_news || is_vacant || (is_due && was_open) {
            // A closed session that grows past the watermark is open again, and its final row must leave the lake.
            let reopens = group.is_final && end != end_sent && !is_due;
            sheet.deleted.extend((group.is_stored() && (is_vacant || reopens)).then(|| (by.to_vec(), start)));
            (group.revision, group.is_final) = (group.revision + 1, is_due || (group.is_final && !reopens));
            sheet.push(by, &group)?;
            if is_vacant || round.is_out_of_reach(end) {
                group.erase(&key, &mut round.state);
            } else {
                group.save(&key, &mut round.state)?;
            }
            round.progress.closed.advance(if group.is_final { end } else { Timestamp::MIN });
        }
        let open = &mut round.progress.open_sessions;
        *open = (*open + u64::from(is_open(&group))).saturating_sub(was_open.into());
        let needs_reminder = is_open(&group) && (!has_reminder || end < end_sent);
        round.state.extend(needs_reminder.then(|| Entry { key: time_first(OPEN, end, &key), value: Some(vec![1]) }));
        self.large.keep(key, group, round.budget.large_bytes);
        Ok(needs_reminder.then_some(end))
    }

    /// Looks at the next sessions, round and round, and says where to go on. Looking at more than a flush adds keeps
    /// the state bounded.
    fn expire(&mut self, from: Option<Key>) -> Result<Option<Key>, WindowError> {
        if !self.round.window.ever_seals() {
            return Ok(None);
        }
        let (mut room, mut next) = (2 * self.live.len() + 100, None);
        chunks::scan(self.round.stored, &[SESSION], &from.unwrap_or(vec![SESSION]), |key, bytes, chunks| {
            if room == 0 {
                next = Some(key.to_vec());
                return Ok(ControlFlow::Break(()));
            }
            room -= 1;
            if !self.live.contains_key(key) && !self.gone.contains_key(key) {
                let mut group = Group::load(bytes, chunks)?;
                if group.is_final && self.round.is_out_of_reach(end_of(&group)) {
                    group.erase(key, &mut self.round.state);
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(next)
    }
}
