//! Takes a JSON object and gives a cell for each field of the stream. Each record is matched by itself, since no two
//! need have the same keys.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use serde_json::value::RawValue;

use super::envelope::{Envelope, PAYLOAD};
use super::{Members, ParsedRecord, malformed, non_finite};
use crate::connect::LogicalType;
use crate::names::{Match, Names, Rank};
use crate::path_index::{PathIndex, Target};
use crate::record::{Cell, Kind, SplitError};
use crate::text::excerpt;

pub(crate) struct Paths {
    pub index: PathIndex,
    /// For each field, how well the key that has given it a value in this record matches.
    ranks: Vec<Option<Rank>>,
    /// The paths of this record that several fields match, to be [checked](Names::check_shared) at its end.
    shared: Vec<(String, Arc<Target>)>,
    /// The schema in the latest record's Kafka Connect [`Envelope`], or empty if it had none. The next record nearly
    /// always has the same schema, which then need not be parsed again.
    schema: String,
    /// The logical types in `schema`, by path.
    logical_types: HashMap<String, LogicalType>,
}

impl Paths {
    pub fn new(names: Arc<Names>) -> Self {
        Self {
            index: PathIndex::new(names),
            ranks: Vec::new(),
            shared: Vec::new(),
            schema: String::new(),
            logical_types: HashMap::new(),
        }
    }

    /// For each field, whether a record has it.
    pub fn fields_in(names: &Arc<Names>, record: &[u8]) -> Vec<bool> {
        let mut paths = Self::new(Arc::clone(names));
        // A flawed record still shows what it was meant to have.
        let _ = paths.split(record, &mut Vec::new());
        paths.index.seen
    }

    /// Fills `cells` with a cell for each field. Returns how many keys the record has.
    pub(super) fn split(&mut self, record: &[u8], cells: &mut Vec<Cell>) -> Result<usize, SplitError> {
        cells.resize(self.index.seen.len(), Cell::default());
        self.ranks.clear();
        self.ranks.resize(self.index.seen.len(), None);
        self.shared.clear();
        if let Ok(members) = serde_json::from_slice(record) {
            return self.visit_record(members, ParsedRecord { record, text: record }, cells);
        }
        let text = non_finite::masked(record);
        let members = serde_json::from_slice(&text).map_err(|error| malformed("object", &error))?;
        self.visit_record(members, ParsedRecord { record, text: &text }, cells)
    }

    fn visit_record(
        &mut self,
        members: Members<'_>,
        parsed: ParsedRecord<'_>,
        cells: &mut [Cell],
    ) -> Result<usize, SplitError> {
        let Members(members) = self.strip_envelope(members);
        for (key, value) in &members {
            self.visit(key, value, parsed, cells)?;
        }
        for (path, target) in &self.shared {
            let takers = target.matches(false).filter(|candidate| self.ranks[candidate.field] == Some(candidate.rank));
            self.index
                .names
                .check_shared(path, takers)
                .map_err(|refusal| SplitError::Malformed(refusal.to_string()))?;
        }
        Ok(members.len())
    }

    /// If the record is one of Connect's envelopes, returns the members of its payload. The envelope stays if some
    /// field expects it, as `from: [payload.after.id]` does.
    fn strip_envelope<'a>(&mut self, members: Members<'a>) -> Members<'a> {
        let Some(envelope) = Envelope::of(&members) else {
            self.schema.clear();
            return members;
        };
        let payload = self.index.target(PAYLOAD);
        let is_named = payload.is_field() || payload.is_parent;
        if self.schema != envelope.schema.get() {
            self.logical_types = envelope.logical_types(if is_named { "payload." } else { "" });
            envelope.schema.get().clone_into(&mut self.schema);
        }
        if is_named { members } else { serde_json::from_str(envelope.payload.get()).unwrap_or(members) }
    }

    fn visit(
        &mut self,
        path: &str,
        value: &RawValue,
        parsed: ParsedRecord<'_>,
        cells: &mut [Cell],
    ) -> Result<(), SplitError> {
        let target = self.index.target(path);
        let found = parsed.cell(value);
        for candidate in target.matches(value.get().starts_with('{')) {
            let is_rival = self.ranks[candidate.field] == Some(candidate.rank);
            if is_rival && cells[candidate.field].bytes(parsed.record) != found.bytes(parsed.record) {
                let path = excerpt(path.as_bytes());
                let field = &self.index.names.fields()[candidate.field];
                return Err(SplitError::Malformed(format!(
                    "the record has two values for `{field}`; if `{path}` is meant, or the other key, name it in the \
                     field's `from`"
                )));
            }
            let kind = self.kind(path, &found, candidate.field);
            self.offer(candidate, Cell { kind, ..found.clone() }, cells);
        }
        if target.has_several_fields() {
            self.shared.push((path.to_owned(), Arc::clone(&target)));
        }
        // A null `user` is also a null for `user.id`, which keeps that field from taking a key that matches less well.
        let is_null_parent = target.is_parent && found.range.is_empty();
        if is_null_parent {
            target.certainly_under.iter().for_each(|candidate| self.offer(*candidate, found.clone(), cells));
        }
        let children = if target.is_parent { children(path, value) } else { Vec::new() };
        if !target.is_field() && children.is_empty() && !is_null_parent {
            self.index.ignore(path);
        }
        children.iter().try_for_each(|(path, value)| self.visit(path, value, parsed, cells))
    }

    /// Gives `cell` to the matched field, unless a key that matches at least as well has given it a value.
    fn offer(&mut self, candidate: Match, cell: Cell, cells: &mut [Cell]) {
        let Match { field, rank } = candidate;
        if self.ranks[field].is_none_or(|best| rank < best) {
            cells[field] = cell;
            self.ranks[field] = Some(rank);
            self.index.seen[field] = true;
        }
    }

    /// The cell's kind for a field: its logical type if the envelope's schema gives one that applies, or else its own.
    fn kind(&self, path: &str, cell: &Cell, field: usize) -> Kind {
        if self.schema.is_empty() || cell.range.is_empty() {
            return cell.kind;
        }
        let logical =
            self.logical_types.get(path).filter(|logical| logical.applies_to(self.index.names.is_numeric(field)));
        match (logical, cell.kind) {
            // The converter can also write a decimal as a plain number.
            (Some(LogicalType::Decimal { .. }), Kind::Number) | (None, _) => cell.kind,
            (Some(logical), _) => Kind::Logical(*logical),
        }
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

/// The paths in a record that lead to anything but an object, each with its value as JSON.
pub(crate) fn leaves(record: &[u8]) -> Vec<(String, String)> {
    let text = non_finite::masked(record);
    let Ok(members) = serde_json::from_slice::<Members<'_>>(&text) else { return Vec::new() };
    let payload = Envelope::of(&members).and_then(|envelope| serde_json::from_str(envelope.payload.get()).ok());
    let Members(members) = payload.unwrap_or(members);
    let mut pending: Vec<_> = members.into_iter().rev().map(|(key, value)| (key.into_owned(), value)).collect();
    let mut found = Vec::new();
    while let Some((path, value)) = pending.pop() {
        if value.get().starts_with('{') {
            pending.extend(children(&path, value).into_iter().rev());
        } else {
            found.push((path, value.get().to_owned()));
        }
    }
    found
}

/// A record's members whose keys `is_wanted` accepts.
pub(crate) fn members_where(record: &[u8], is_wanted: impl Fn(&str) -> bool) -> Vec<(String, Box<RawValue>)> {
    let text = non_finite::masked(record);
    let members = serde_json::from_slice(&text).map_or(Vec::new(), |Members(members)| members);
    let parsed = ParsedRecord { record, text: &text };
    let to_owned_member = |(key, value): (Cow<'_, str>, &RawValue)| {
        let written = String::from_utf8_lossy(&record[parsed.range(value)]).into_owned();
        // A value that holds a `NaN` is not valid JSON, and is kept as a string.
        let value = RawValue::from_string(written.clone()).or_else(|_| serde_json::value::to_raw_value(&written));
        Some((key.into_owned(), value.ok()?))
    };
    members.into_iter().filter(|(key, _)| is_wanted(key)).filter_map(to_owned_member).collect()
}
