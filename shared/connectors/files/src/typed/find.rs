//! Takes a batch and finds the stream's fields among its columns, however deep they are nested.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef};
use arrow::error::ArrowError;
use indexmap::IndexSet;

use crate::names::Rank;
use crate::path_index::{PathIndex, Target};
use crate::{ReadError, Refusal};

/// The values that lie at one path.
#[derive(Clone)]
pub(super) struct PathValues {
    pub path: String,
    pub field: FieldRef,
    pub array: ArrayRef,
    /// Where each row of the batch has its value in `array`.
    pub slots: Vec<Slot>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Slot {
    /// The row's map lacks the key, its list is too short, or its union has another type.
    Absent,
    Null,
    /// The index within the array.
    At(usize),
}

/// For each field, the places that it could be read from, the best first.
pub(super) fn sources(rows: &RecordBatch, index: &mut PathIndex) -> Result<Vec<Vec<PathValues>>, ReadError> {
    let mut finder = FieldFinder { found: vec![Vec::new(); index.seen.len()], shared: Vec::new(), index };
    let every_row: Vec<_> = (0..rows.num_rows()).map(Slot::At).collect();
    for (field, array) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        finder.visit(field.name().clone(), field, array, || every_row.clone())?;
    }
    finder.finish()
}

struct FieldFinder<'a> {
    index: &'a mut PathIndex,
    found: Vec<Vec<(Rank, PathValues)>>,
    /// The paths that several fields match.
    shared: Vec<(String, Arc<Target>)>,
}

impl PathValues {
    /// The slots of a child array. `locate` finds a row's value in it, given the row's index in this array.
    fn slots_within(&self, locate: impl Fn(usize) -> Option<usize>) -> Vec<Slot> {
        let within = |slot: &Slot| match slot {
            Slot::At(index) => locate(*index).map_or(Slot::Absent, Slot::At),
            other => *other,
        };
        self.slots.iter().map(within).collect()
    }
}

impl FieldFinder<'_> {
    /// Visits the array at `path`. `slots` is called only if the path is a field's, or leads to one.
    fn visit(
        &mut self,
        path: String,
        field: &FieldRef,
        array: &ArrayRef,
        slots: impl FnOnce() -> Vec<Slot>,
    ) -> Result<(), ArrowError> {
        let target = self.index.target(&path);
        if !target.is_field() && !target.is_parent {
            self.index.ignore(&path);
            return Ok(());
        }
        let nulls = array.logical_nulls();
        let is_null = |index: usize| nulls.as_ref().is_some_and(|nulls| nulls.is_null(index));
        let slots = slots().into_iter().map(|slot| match slot {
            Slot::At(index) if is_null(index) => Slot::Null,
            other => other,
        });
        let values = PathValues { path, field: Arc::clone(field), array: Arc::clone(array), slots: slots.collect() };
        match array.data_type() {
            DataType::Union(..) | DataType::Dictionary(..) => self.visit_indirect(&values),
            _ => self.visit_values(&values, &target),
        }
    }

    /// A union and a dictionary only point at their values, which lie at the same path.
    fn visit_indirect(&mut self, values: &PathValues) -> Result<(), ArrowError> {
        if let DataType::Union(branches, _) = values.array.data_type() {
            let union = values.array.as_union();
            return branches.iter().try_for_each(|(id, branch)| {
                let slots = || values.slots_within(|row| (union.type_id(row) == id).then(|| union.value_offset(row)));
                self.visit(values.path.clone(), branch, union.child(id), slots)
            });
        }
        let dictionary = values.array.as_any_dictionary();
        let entries = dictionary.values();
        let keys = if entries.is_empty() { Vec::new() } else { dictionary.normalized_keys() };
        let field = Arc::new(Field::clone(&values.field).with_data_type(entries.data_type().clone()));
        self.visit(values.path.clone(), &field, entries, || values.slots_within(|row| keys.get(row).copied()))
    }

    fn visit_values(&mut self, values: &PathValues, target: &Arc<Target>) -> Result<(), ArrowError> {
        let is_object = matches!(values.array.data_type(), DataType::Struct(_) | DataType::Map(..));
        for candidate in target.matches(is_object) {
            self.found[candidate.field].push((candidate.rank, values.clone()));
            self.index.seen[candidate.field] = true;
        }
        if target.has_several_fields() {
            self.shared.push((values.path.clone(), Arc::clone(target)));
        }
        match values.array.data_type() {
            _ if !target.is_parent => Ok(()),
            DataType::Struct(_) => self.visit_members(values),
            DataType::Map(..) => self.visit_entries(values),
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                self.visit_items(values, item)
            }
            DataType::Null => Ok(()),
            _ => {
                if !target.is_field() {
                    self.index.ignore(&values.path);
                }
                Ok(())
            }
        }
    }

    fn visit_members(&mut self, parent: &PathValues) -> Result<(), ArrowError> {
        let members = parent.array.as_struct();
        members.fields().iter().zip(members.columns()).try_for_each(|(field, array)| {
            self.visit(format!("{}.{}", parent.path, field.name()), field, array, || parent.slots.clone())
        })
    }

    fn visit_entries(&mut self, parent: &PathValues) -> Result<(), ArrowError> {
        let map = parent.array.as_map();
        let keys = cast(map.keys(), &DataType::Utf8)?;
        let keys = keys.as_string::<i32>();
        let entries = |row: usize| map.value_offsets()[row] as usize..map.value_offsets()[row + 1] as usize;
        keys.iter().flatten().collect::<IndexSet<_>>().into_iter().try_for_each(|key| {
            let slots = || parent.slots_within(|row| entries(row).find(|entry| keys.value(*entry) == key));
            self.visit(format!("{}.{key}", parent.path), &map.entries().fields()[1], map.values(), slots)
        })
    }

    fn visit_items(&mut self, parent: &PathValues, item: &FieldRef) -> Result<(), ArrowError> {
        let lists = cast(&parent.array, &DataType::LargeList(Arc::clone(item)))?;
        let lists = lists.as_list::<i64>();
        let items = |row: usize| lists.value_offsets()[row] as usize..lists.value_offsets()[row + 1] as usize;
        (0..lists.offsets().lengths().max().unwrap_or(0)).try_for_each(|position| {
            let slots = || parent.slots_within(|row| items(row).nth(position));
            self.visit(format!("{}.{position}", parent.path), item, lists.values(), slots)
        })
    }

    fn finish(mut self) -> Result<Vec<Vec<PathValues>>, ReadError> {
        for (field, candidates) in self.index.names.fields().iter().zip(&mut self.found) {
            candidates.sort_by_key(|(rank, _)| *rank);
            if let [(best, one), others @ ..] = candidates.as_slice()
                && let Some((_, other)) = others.iter().find(|(rank, other)| rank == best && are_rivals(one, other))
            {
                let columns = [one.path.clone(), other.path.clone()];
                return Err(Refusal::RivalColumns { field: field.clone(), columns }.into());
            }
        }
        for (path, target) in &self.shared {
            let best = |field: usize| self.found[field].first().map(|(rank, _)| *rank);
            let takers = target.matches(false).filter(|candidate| best(candidate.field) == Some(candidate.rank));
            self.index.names.check_shared(path, takers)?;
        }
        let without_ranks =
            |candidates: Vec<(Rank, PathValues)>| candidates.into_iter().map(|(_, values)| values).collect();
        Ok(self.found.into_iter().map(without_ranks).collect())
    }
}

/// Whether some row has a value in both.
fn are_rivals(one: &PathValues, other: &PathValues) -> bool {
    one.slots.iter().zip(&other.slots).any(|slots| matches!(slots, (Slot::At(_), Slot::At(_))))
}
