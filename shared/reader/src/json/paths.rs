//! Finding fields in objects. Each record is matched by itself, since no two need have the same keys.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use serde_json::value::RawValue;

use super::{Members, cell, malformed};
use crate::names::{Names, Rank};
use crate::record::{Cell, Flaw};
use crate::text::excerpt;

/// Keys can be data, such as ids, and then there is no end of them.
const MAX_REMEMBERED: usize = 4096;
const MAX_PATH_BYTES: usize = 256;
const NAMES_IN_A_MESSAGE: usize = 50;

pub(crate) struct Paths {
    names: Arc<Names>,
    known: HashMap<String, Target, RandomState>,
    /// For each field, how well the key that has given it a value in this record matches.
    ranks: Vec<Option<Rank>>,
    /// For each field, whether any record has had it.
    pub seen: Vec<bool>,
    /// The first few paths that lead to a field, and to none.
    pub taken: IndexSet<String, RandomState>,
    pub ignored: IndexSet<String, RandomState>,
}

struct Target {
    fields: Vec<(usize, Rank)>,
    /// The fields that may lie within.
    within: Vec<usize>,
}

impl Paths {
    pub fn new(names: Arc<Names>) -> Self {
        let (seen, [taken, ignored]) = (vec![false; names.fields()], Default::default());
        Self { names, known: HashMap::default(), ranks: Vec::new(), seen, taken, ignored }
    }

    /// How many fields a record has.
    pub fn count_fields(names: &Arc<Names>, record: &[u8]) -> usize {
        let mut paths = Self::new(Arc::clone(names));
        paths.split(record, &mut Vec::new()).map_or(0, |_| paths.seen.iter().filter(|seen| **seen).count())
    }

    /// Gives `cells` one for each field. Returns how many keys the record has.
    pub(super) fn split(&mut self, record: &[u8], cells: &mut Vec<Cell>) -> Result<usize, Flaw> {
        cells.resize(self.seen.len(), Cell::default());
        self.ranks.clear();
        self.ranks.resize(self.seen.len(), None);
        let Members(members) = serde_json::from_slice(record).map_err(|error| malformed("object", &error))?;
        members.iter().try_for_each(|(key, value)| self.visit(key, value, record, cells))?;
        Ok(members.len())
    }

    fn visit(&mut self, path: &str, value: &RawValue, record: &[u8], cells: &mut [Cell]) -> Result<(), Flaw> {
        if !self.known.contains_key(path) {
            self.learn(path);
        }
        let Target { fields, within } = &self.known[path];
        let (found, is_leaf, is_parent) = (cell(record, value), fields.is_empty(), !within.is_empty());
        // A field `country_name` from `Country` means the name within such an object, not all of it.
        let is_object = value.get().starts_with('{');
        for &(field, rank) in fields.iter().filter(|(field, _)| !(is_object && within.contains(field))) {
            if self.ranks[field] == Some(rank) && cells[field].bytes(record) != found.bytes(record) {
                return Err(Flaw::Malformed(format!("the record has two values for `{}`", excerpt(path.as_bytes()))));
            }
            if self.ranks[field].is_none_or(|best| rank < best) {
                (cells[field], self.ranks[field], self.seen[field]) = (found.clone(), Some(rank), true);
            }
        }
        // Keys without letters would otherwise lead ever deeper.
        let children = if is_parent && path.len() < MAX_PATH_BYTES { children(path, value) } else { Vec::new() };
        if is_leaf && children.is_empty() && !(is_parent && found.range.is_empty()) {
            note(&mut self.ignored, path);
        }
        children.iter().try_for_each(|(path, value)| self.visit(path, value, record, cells))
    }

    fn learn(&mut self, path: &str) {
        if self.known.len() >= MAX_REMEMBERED || path.len() > MAX_PATH_BYTES {
            self.known.clear();
        }
        let target = Target { fields: self.names.matching(path), within: self.names.within(path) };
        if !target.fields.is_empty() {
            note(&mut self.taken, path);
        }
        self.known.insert(path.to_owned(), target);
    }
}

fn note(paths: &mut IndexSet<String, RandomState>, path: &str) {
    if paths.len() < NAMES_IN_A_MESSAGE && !paths.contains(path) {
        paths.insert(excerpt(path.as_bytes()));
    }
}

/// The members of an object or the items of an array, each with its path.
fn children<'a>(path: &str, value: &'a RawValue) -> Vec<(String, &'a RawValue)> {
    let text = value.get();
    match text.as_bytes().first() {
        Some(b'{') => {
            let members = serde_json::from_str(text).map_or(Vec::new(), |Members(members)| members);
            members.into_iter().map(|(key, value)| (format!("{path}.{key}"), value)).collect()
        }
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(text).unwrap_or_default();
            items.into_iter().enumerate().map(|(index, item)| (format!("{path}.{index}"), item)).collect()
        }
        _ => Vec::new(),
    }
}

/// The paths in a record that lead to anything but an object, each with whether its value is null.
pub(crate) fn leaves(record: &[u8]) -> Vec<(String, bool)> {
    let members = serde_json::from_slice(record).map_or(Vec::new(), |Members(members)| members);
    let (mut pending, mut found): (Vec<_>, _) =
        (members.into_iter().rev().map(|(key, value)| (key.into_owned(), value)).collect(), Vec::new());
    while let Some((path, value)) = pending.pop() {
        if value.get().starts_with('{') {
            pending.extend(children(&path, value).into_iter().rev());
        } else {
            found.push((path, value.get() == "null"));
        }
    }
    found
}
