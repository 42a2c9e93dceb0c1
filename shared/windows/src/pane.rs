use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::WindowError;
use crate::state::Group;

/// The groups of one window that are in memory.
#[derive(Default)]
pub(crate) struct Pane {
    groups: IndexMap<Box<[u8]>, Group, RandomState>,
    /// Indices into `groups`, so that a commit costs what changed and not what is open.
    changed: Vec<usize>,
}

impl Pane {
    pub fn restore(&mut self, by: &[u8], group: Group) {
        self.groups.insert(by.into(), group);
    }

    pub fn len(&self) -> usize {
        self.groups.len()
    }

    /// The group for `by`, marked as changed. `fetch` supplies it if it is not in memory.
    pub fn change(
        &mut self,
        by: &[u8],
        fetch: impl FnOnce() -> Result<Group, WindowError>,
    ) -> Result<&mut Group, WindowError> {
        let index = match self.groups.get_index_of(by) {
            Some(index) => index,
            None => self.groups.insert_full(by.into(), fetch()?).0,
        };
        Ok(self.mark(index))
    }

    pub fn change_all(&mut self, mut change: impl FnMut(&mut Group)) {
        (0..self.groups.len()).for_each(|index| change(self.mark(index)));
    }

    /// Makes every group final. Those that already are, and have no news, are not sent again.
    pub fn close(&mut self) {
        for index in 0..self.groups.len() {
            if !self.groups[index].is_final {
                self.mark(index).is_final = true;
            }
        }
    }

    /// Gives each changed group its next revision and hands it to `emit`. Vacant ones are then dropped.
    pub fn drain_changes(
        &mut self,
        mut emit: impl FnMut(&[u8], &Group) -> Result<(), WindowError>,
    ) -> Result<(), WindowError> {
        let mut has_vacancies = false;
        for index in self.changed.drain(..) {
            if let Some((by, group)) = self.groups.get_index_mut(index) {
                group.revision += 1;
                group.changed = false;
                has_vacancies |= group.is_vacant;
                emit(by, group)?;
            }
        }
        if has_vacancies {
            self.groups.retain(|_, group| !group.is_vacant);
        }
        Ok(())
    }

    fn mark(&mut self, index: usize) -> &mut Group {
        let group = &mut self.groups[index];
        if !std::mem::replace(&mut group.changed, true) {
            self.changed.push(index);
        }
        group
    }
}
