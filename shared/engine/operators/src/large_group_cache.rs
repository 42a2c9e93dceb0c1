//! A cache of the groups that would take long to read at every commit, such as those with a distinct count.

use std::collections::BTreeMap;

use tidemark_state::Store;

use crate::group::Group;
use crate::{WindowError, chunks};

/// Holds groups by the key that each is stored under. The store has them all too.
#[derive(Default)]
pub(crate) struct LargeGroupCache {
    /// Each group, and whether the current flush has changed it.
    groups: BTreeMap<Vec<u8>, (Group, bool)>,
    /// The stored size of the groups that the current flush has changed.
    changed_bytes: usize,
}

impl LargeGroupCache {
    /// Takes a group out of the cache, or else reads it from the store.
    pub fn take(&mut self, key: &[u8], stored: &Store) -> Result<Option<Group>, WindowError> {
        match self.groups.remove(key) {
            Some((group, _)) => Ok(Some(group)),
            None => load(key, stored),
        }
    }

    /// Caches a group that has just been saved, if it is large and open. The first stays even if it exceeds `capacity`.
    pub fn keep(&mut self, key: Vec<u8>, group: Group, capacity: usize) {
        let has_room = self.changed_bytes <= capacity;
        if has_room
            && !group.is_final
            && let Some(bytes) = group.large_size()
        {
            self.changed_bytes += bytes;
            self.groups.insert(key, (group, true));
        }
    }

    /// Ends a flush. Of the groups that the flush has not changed, only as many stay as fit in `capacity`.
    pub fn trim(&mut self, mut capacity: usize) {
        self.changed_bytes = 0;
        self.groups.retain(|_, (group, has_changed)| {
            let left = capacity.checked_sub(group.large_size().unwrap_or(0));
            capacity = left.unwrap_or(capacity);
            std::mem::take(has_changed) || left.is_some()
        });
    }
}

pub(crate) fn load(key: &[u8], stored: &Store) -> Result<Option<Group>, WindowError> {
    let Some((bytes, chunks)) = chunks::get(stored, key)? else { return Ok(None) };
    Ok(Some(Group::load(&bytes, chunks)?))
}
