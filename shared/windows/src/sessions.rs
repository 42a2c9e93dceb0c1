//! The groups of session windows. A row can join two of them; the one that began first lives on.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use tidemark_pipeline::Interval;
use tidemark_store::{Entry, Snapshot};
use tidemark_values::Timestamp;

use crate::group::{Group, Partial};
use crate::round::Round;
use crate::sheet::{GroupId, Sheet};
use crate::state::{OPEN_SESSION, SESSION, split_time_last, time_last};
use crate::{WindowError, chunks};

type Key = Vec<u8>;

/// Open sessions are in memory, under the keys that they are stored by. Closed ones come back for a row that touches them.
#[derive(Default)]
pub(crate) struct Sessions {
    live: BTreeMap<Key, Session>,
    /// Those that were open at the last flush, by their end then.
    ends: BTreeSet<(Timestamp, Key)>,
    changed: BTreeSet<Key>,
    /// Emptied since the last flush.
    gone: BTreeMap<Key, Session>,
    /// Where the search for expired sessions goes on.
    swept_to: Option<Key>,
}

struct Session {
    group: Group,
    /// As of the last flush.
    end_sent: Timestamp,
}

impl Session {
    fn of(group: Group) -> Self {
        Self { end_sent: end_of(&group), group }
    }
}

fn end_of(group: &Group) -> Timestamp {
    group.interval().map_or(Timestamp::MIN, |interval| interval.end)
}

fn load(stored: &Snapshot<'_>, key: &[u8]) -> Result<Option<Session>, WindowError> {
    chunks::get(stored, key)?.map(|(bytes, chunks)| Group::load(&bytes, chunks).map(Session::of)).transpose()
}

/// The same key under another first byte.
fn as_kind(kind: u8, key: &[u8]) -> Key {
    [&[kind], &key[1..]].concat()
}

impl Sessions {
    pub fn restore(stored: &Snapshot<'_>) -> Result<Self, WindowError> {
        let mut sessions = Self::default();
        stored.scan(&[OPEN_SESSION], |open, _| {
            if open[0] != OPEN_SESSION {
                return Ok::<_, WindowError>(ControlFlow::Break(()));
            }
            let key = as_kind(SESSION, open);
            let session = load(stored, &key)?.ok_or(postcard::Error::DeserializeUnexpectedEnd)?;
            sessions.ends.insert((session.end_sent, key.clone()));
            sessions.live.insert(key, session);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(sessions)
    }

    pub fn len(&self) -> usize {
        self.live.len()
    }

    pub fn first_end(&self) -> Option<Timestamp> {
        self.ends.first().map(|(end, _)| *end)
    }

    /// Takes the replaceable rows of some partitions out of every session. What is left of one may be several.
    pub fn replace(&mut self, partitions: &[u16], round: &Round<'_>) -> Result<(), WindowError> {
        let mut left = Vec::new();
        chunks::scan(round.stored, &[SESSION], &[SESSION], |key, bytes, chunks| {
            let mut session = Session::of(Group::load(bytes, chunks)?);
            if session.group.has_rows_replaced_by(partitions) {
                let by = split_time_last(key)?.0;
                left.extend(
                    session.group.take_parts(partitions).into_iter().map(|part| Partial { by: by.to_vec(), part }),
                );
                self.live.remove(key);
                self.gone.insert(key.to_vec(), session);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        self.add(left, round)
    }

    pub fn add(&mut self, partials: Vec<Partial>, round: &Round<'_>) -> Result<(), WindowError> {
        for Partial { by, part } in partials {
            if part.interval.start < round.progress.closed.time() {
                self.fetch(&by, part.interval, round.stored)?;
            }
            let [least, own, beyond] =
                [Timestamp::MIN, part.interval.start, part.interval.end].map(|time| time_last(SESSION, &by, time));
            let earlier = self.live.range(least..beyond).rev();
            let touched = earlier.take_while(|(_, session)| end_of(&session.group) > part.interval.start);
            let mut keys: BTreeSet<_> = touched.map(|(key, _)| key.clone()).chain([own]).collect();

            let Some(first) = keys.pop_first() else { continue };
            let host = self.live.remove(&first).or_else(|| self.gone.remove(&first));
            let mut host = host.unwrap_or_else(|| Session::of(Group::new(round.progress.revision_floor)));
            host.group.add(part);
            for (key, mut joined) in keys.iter().filter_map(|key| self.live.remove_entry(key)) {
                joined.group.take_parts(&[]).into_iter().for_each(|part| host.group.add(part));
                self.gone.insert(key, joined);
            }
            self.changed.insert(first.clone());
            self.live.insert(first, host);
        }
        Ok(())
    }

    /// Closes what is due, and gives each changed session its next revision.
    pub fn settle(&mut self, round: &mut Round<'_>, sheet: &mut Sheet<'_>) -> Result<Vec<GroupId>, WindowError> {
        self.expire(round)?;
        let due = self.ends.iter().take_while(|(end, _)| round.closing.has_passed(*end));
        self.changed.extend(due.map(|(_, key)| key.clone()));
        let changed: Vec<_> =
            std::mem::take(&mut self.changed).iter().filter_map(|key| self.live.remove_entry(key)).collect();

        let mut deleted = Vec::new();
        for (key, Session { mut group, end_sent }) in std::mem::take(&mut self.gone).into_iter().chain(changed) {
            let ((by, start), end) = (split_time_last(&key)?, end_of(&group));
            let (was_open, is_vacant) = (self.ends.remove(&(end_sent, key.clone())), group.interval().is_none());
            // A closed session that grows past the watermark is open again, and its final row must leave the lake.
            let reopens = group.is_final && end != end_sent && !round.closing.has_passed(end);
            deleted.extend((group.is_stored() && (is_vacant || reopens)).then(|| (by.to_vec(), start)));
            group.is_final = round.closing.has_passed(end) || (group.is_final && !reopens);
            group.revision += 1;
            sheet.push(by, &group)?;

            if is_vacant || round.is_out_of_reach(end) {
                group.erase(&key, &mut round.state);
            } else {
                group.save(&key, &mut round.state)?;
            }
            let is_open = !is_vacant && !group.is_final;
            if is_open != was_open {
                round.state.push(Entry { key: as_kind(OPEN_SESSION, &key), value: is_open.then(|| vec![1]) });
            }
            if is_open {
                self.ends.insert((end, key.clone()));
                self.live.insert(key, Session::of(group));
            } else {
                round.progress.closed.advance(end);
            }
        }
        Ok(deleted)
    }

    /// Brings back the stored sessions of a key that overlap `interval`.
    fn fetch(&mut self, by: &[u8], interval: Interval, stored: &Snapshot<'_>) -> Result<(), WindowError> {
        let least = time_last(SESSION, by, Timestamp::MIN);
        stored.scan_back(&least, &time_last(SESSION, by, interval.end), |entry, _| {
            let key = chunks::owner(entry);
            if !self.live.contains_key(key) && !self.gone.contains_key(key) {
                let session = load(stored, key)?.filter(|session| session.end_sent > interval.start);
                self.live.extend(session.map(|session| (key.to_vec(), session)));
            }
            let is_last = split_time_last(key)?.1 <= interval.start;
            Ok(if is_last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })
    }

    /// Looks at the next sessions, round and round. Looking at more than a flush adds keeps the state bounded.
    fn expire(&mut self, round: &mut Round<'_>) -> Result<(), WindowError> {
        if !round.window.ever_seals() {
            return Ok(());
        }
        let (first, mut room) = (self.swept_to.take().unwrap_or(vec![SESSION]), 2 * self.changed.len() + 100);
        chunks::scan(round.stored, &[SESSION], &first, |key, bytes, chunks| {
            if room == 0 {
                self.swept_to = Some(key.to_vec());
                return Ok(ControlFlow::Break(()));
            }
            room -= 1;
            if !self.live.contains_key(key) && !self.gone.contains_key(key) {
                let mut group = Group::load(bytes, chunks)?;
                if round.is_out_of_reach(end_of(&group)) {
                    group.erase(key, &mut round.state);
                }
            }
            Ok(ControlFlow::Continue(()))
        })
    }
}
