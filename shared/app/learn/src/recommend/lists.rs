//! Many lists in one allocation, as in a compressed sparse row matrix. Takes entries and gives each list, in order.

use std::ops::Range;

#[derive(Clone, Debug)]
pub(super) struct Lists<T> {
    /// Where each list begins, and where the last one ends.
    bounds: Vec<u32>,
    pub all: Vec<T>,
}

impl<T: Copy + Default> Lists<T> {
    /// Builds `lists` lists from pairs of a list's number and an entry. Within a list, the entries keep their order.
    /// There must be fewer than 2³² entries.
    pub fn from_entries(lists: usize, entries: impl Iterator<Item = (u32, T)> + Clone) -> Self {
        let mut bounds = vec![0; lists + 1];
        entries.clone().for_each(|(list, _)| bounds[list as usize + 1] += 1);
        for list in 0..lists {
            bounds[list + 1] += bounds[list];
        }
        let mut next = bounds.clone();
        let mut all = vec![T::default(); bounds[lists] as usize];
        entries.for_each(|(list, entry)| {
            all[next[list as usize] as usize] = entry;
            next[list as usize] += 1;
        });
        Self { bounds, all }
    }

    pub fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    pub fn range(&self, list: u32) -> Range<usize> {
        self.bounds[list as usize] as usize..self.bounds[list as usize + 1] as usize
    }

    pub fn get(&self, list: u32) -> &[T] {
        &self.all[self.range(list)]
    }

    /// Every entry with the number of its list, as [`from_entries`](Self::from_entries) takes them.
    pub fn entries(&self) -> impl Iterator<Item = (u32, T)> + Clone {
        (0..self.len() as u32).flat_map(|list| self.get(list).iter().map(move |entry| (list, *entry)))
    }

    /// A prefix of each list. `keep` takes the list's length and gives that of the prefix.
    pub fn prefixes(&self, keep: impl Fn(usize) -> usize) -> Self {
        (0..self.len() as u32).map(|list| &self.get(list)[..keep(self.range(list).len())]).collect()
    }

    pub fn map<U>(&self, change: impl Fn(T) -> U) -> Lists<U> {
        Lists { bounds: self.bounds.clone(), all: self.all.iter().copied().map(change).collect() }
    }
}

impl<T: Copy, L: AsRef<[T]>> FromIterator<L> for Lists<T> {
    fn from_iter<I: IntoIterator<Item = L>>(lists: I) -> Self {
        let mut bounds = vec![0];
        let mut all = Vec::new();
        for list in lists {
            all.extend_from_slice(list.as_ref());
            bounds.push(all.len() as u32);
        }
        Self { bounds, all }
    }
}
