//! Groups that would take long to read at every commit, such as those with a distinct count, stay in memory.

use std::collections::BTreeMap;

use tidemark_state::Snapshot;

use crate::group::Group;
use crate::{WindowError, chunks};

/// By the key that each is stored under. It is only a cache.
#[derive(Default)]
pub(crate) struct LargeGroups {
    /// Each with whether the present flush has changed it.
    groups: BTreeMap<Vec<u8>, (Group, bool)>,
    /// The stored size of those that it has.
    changed_bytes: usize,
}

impl LargeGroups {
    /// From memory, or else from the store.
    pub fn take(&mut self, key: &[u8], stored: &Snapshot<'_>) -> Result<Option<Group>, WindowError> {
        self.groups.remove(key).map_or_else(|| load(key, stored), |(group, _)| Ok(Some(group)))
    }

    /// For a group that has just been saved. The first stays even if it is larger than `room`.
    pub fn keep(&mut self, key: Vec<u8>, group: Group, room: usize) {
        if let Some(bytes) = group.large_size().filter(|_| !group.is_final && self.changed_bytes <= room) {
            self.changed_bytes += bytes;
            self.groups.insert(key, (group, true));
        }
    }

    /// Ends a flush. Of the groups that it has not changed, only as many stay as have room.
    pub fn trim(&mut self, mut room: usize) {
        self.changed_bytes = 0;
        self.groups.retain(|_, (group, has_changed)| {
            let left = room.checked_sub(group.large_size().unwrap_or(0));
            room = left.unwrap_or(room);
            std::mem::take(has_changed) || left.is_some()
        });
    }
}

pub(crate) fn load(key: &[u8], stored: &Snapshot<'_>) -> Result<Option<Group>, WindowError> {
    chunks::get(stored, key)?.map(|(bytes, chunks)| Group::load(&bytes, chunks)).transpose()
}
