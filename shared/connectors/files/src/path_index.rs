//! Which fields lie at a path of a nested record, and which paths a file has been seen to have.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexSet;

use crate::names::{Match, Names};
use crate::text::excerpt;

/// Keys can be data, such as ids, and then there is no end of them.
const MAX_CACHED_PATHS: usize = 4096;
const MAX_PATH_BYTES: usize = 256;
const NAMES_IN_A_MESSAGE: usize = 50;

pub(crate) struct PathIndex {
    pub names: Arc<Names>,
    cache: HashMap<String, Arc<Target>, RandomState>,
    /// For each field, whether any record has had it.
    pub seen: Vec<bool>,
    /// The first few paths that lead to a field.
    pub taken: IndexSet<String, RandomState>,
    /// The first few paths that lead to no field.
    pub ignored: IndexSet<String, RandomState>,
}

/// What a path means to the stream.
pub(crate) struct Target {
    matches: Vec<Match>,
    /// The fields that may be nested under the path.
    possibly_under: Vec<usize>,
    /// The fields that are certainly nested under the path, and so are null if the path's value is.
    pub certainly_under: Vec<Match>,
    /// Whether the value's nested content has to be looked at.
    pub is_parent: bool,
}

impl Target {
    pub fn is_field(&self) -> bool {
        !self.matches.is_empty()
    }

    pub fn has_several_fields(&self) -> bool {
        self.matches.len() > 1
    }

    /// The fields that take the path's whole value. If the value is an object, a field `country_name` from `Country`
    /// means the name within the object, not all of it.
    pub fn matches(&self, is_object: bool) -> impl Iterator<Item = Match> {
        self.matches.iter().copied().filter(move |found| !(is_object && self.possibly_under.contains(&found.field)))
    }
}

impl PathIndex {
    pub fn new(names: Arc<Names>) -> Self {
        let seen = vec![false; names.fields().len()];
        Self { names, cache: HashMap::default(), seen, taken: IndexSet::default(), ignored: IndexSet::default() }
    }

    pub fn target(&mut self, path: &str) -> Arc<Target> {
        if let Some(cached) = self.cache.get(path) {
            return Arc::clone(cached);
        }
        if self.cache.len() >= MAX_CACHED_PATHS || path.len() > MAX_PATH_BYTES {
            self.cache.clear();
        }
        let possibly_under = self.names.possibly_under(path);
        // Keys without letters would otherwise lead ever deeper.
        let is_parent = !possibly_under.is_empty() && path.len() < MAX_PATH_BYTES;
        let matches = self.names.matching(path);
        let certainly_under = self.names.certainly_under(path);
        let target = Arc::new(Target { matches, possibly_under, certainly_under, is_parent });
        if target.is_field() {
            remember_path(&mut self.taken, path);
        }
        self.cache.insert(path.to_owned(), Arc::clone(&target));
        target
    }

    pub fn ignore(&mut self, path: &str) {
        remember_path(&mut self.ignored, path);
    }
}

fn remember_path(paths: &mut IndexSet<String, RandomState>, path: &str) {
    if paths.len() < NAMES_IN_A_MESSAGE && !paths.contains(path) {
        paths.insert(excerpt(path.as_bytes()));
    }
}
