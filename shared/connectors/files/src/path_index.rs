//! Which fields lie at a path of a nested record, and which paths a file has been seen to have.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexSet;

use crate::names::{Match, Names};
use crate::text::excerpt;

/// The cache needs a bound, because a file that uses ids as its keys has new paths in every record.
const MAX_CACHED_PATHS: usize = 4096;
const MAX_PATH_BYTES: usize = 256;
const NAMES_IN_A_MESSAGE: usize = 50;

/// Matches paths like `user.name` against the fields' names, and caches the answers, since records repeat their paths.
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

    /// The fields that take the path's whole value. A field that may be nested in an object does not take the object:
    /// `country_name: {from: [country]}` takes `"country": "Peru"`, but only the name of `"country": {"name": "Peru"}`.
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
        // Folding drops keys like `_`, so `user._._._` is a possible parent of `user_name` however deep it goes.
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
