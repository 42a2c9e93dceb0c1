//! Which fields lie at a path of a nested record, and which paths a file has been seen to have.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexSet;

use crate::names::{Match, Names};
use crate::text::excerpt;

/// Keys can be data, such as ids, and then there is no end of them.
const MAX_REMEMBERED: usize = 4096;
const MAX_PATH_BYTES: usize = 256;
const NAMES_IN_A_MESSAGE: usize = 50;

pub(crate) struct PathIndex {
    pub names: Arc<Names>,
    known: HashMap<String, Arc<Target>, RandomState>,
    /// For each field, whether any record has had it.
    pub seen: Vec<bool>,
    /// The first few paths that lead to a field, and to none.
    pub taken: IndexSet<String, RandomState>,
    pub ignored: IndexSet<String, RandomState>,
}

/// What a path means to the stream.
pub(crate) struct Target {
    matches: Vec<Match>,
    /// The fields that may lie within.
    within: Vec<usize>,
    /// The fields that surely do, and so are null if the path's value is.
    pub behind: Vec<Match>,
    /// Whether what lies within has to be looked at.
    pub is_parent: bool,
}

impl Target {
    pub fn is_field(&self) -> bool {
        !self.matches.is_empty()
    }

    pub fn has_several_fields(&self) -> bool {
        self.matches.len() > 1
    }

    /// A field `country_name` from `Country` means the name within such an object, not all of it.
    pub fn matches(&self, is_object: bool) -> impl Iterator<Item = Match> {
        self.matches.iter().copied().filter(move |it| !(is_object && self.within.contains(&it.field)))
    }
}

impl PathIndex {
    pub fn new(names: Arc<Names>) -> Self {
        let seen = vec![false; names.fields().len()];
        Self { names, known: HashMap::default(), seen, taken: IndexSet::default(), ignored: IndexSet::default() }
    }

    pub fn target(&mut self, path: &str) -> Arc<Target> {
        if let Some(known) = self.known.get(path) {
            return Arc::clone(known);
        }
        if self.known.len() >= MAX_REMEMBERED || path.len() > MAX_PATH_BYTES {
            self.known.clear();
        }
        let within = self.names.within(path);
        // Keys without letters would otherwise lead ever deeper.
        let is_parent = !within.is_empty() && path.len() < MAX_PATH_BYTES;
        let target =
            Arc::new(Target { matches: self.names.matching(path), within, behind: self.names.behind(path), is_parent });
        if target.is_field() {
            note(&mut self.taken, path);
        }
        self.known.insert(path.to_owned(), Arc::clone(&target));
        target
    }

    pub fn ignore(&mut self, path: &str) {
        note(&mut self.ignored, path);
    }
}

fn note(paths: &mut IndexSet<String, RandomState>, path: &str) {
    if paths.len() < NAMES_IN_A_MESSAGE && !paths.contains(path) {
        paths.insert(excerpt(path.as_bytes()));
    }
}
