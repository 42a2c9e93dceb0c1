//! Schema evolution: compares a table's stored schema with its current one, and says whether stored rows survive.

use serde::{Deserialize, Serialize};
use tidemark_types::{Column, Type};

use crate::{Partitioning, Table};

/// Everything about a table that its stored rows and state depend on. It is stored beside them, and compared at the
/// next start.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredSchema {
    pub columns: Vec<Column>,
    key: Vec<String>,
    /// The table's settings as text, one *clause* to an item, such as `tumble 1h` or `partition ingest_date by day`.
    /// Clauses are compared exactly, so rewording one in the code would make existing tables look changed.
    definition: Vec<String>,
    /// For a window's tables: the columns that the window reads, with their types.
    inputs: Vec<String>,
}

/// A change that stored rows survive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SchemaChange {
    None,
    /// Optional columns were added, or columns were reordered, made optional or *widened*: given a type that holds
    /// every value of the old one.
    Columns,
    /// The type of a column that the window reads has changed, so its results have to be computed anew. That this is a
    /// widening is checked on the stream's own table.
    Inputs,
}

impl Table {
    pub fn stored_schema(&self) -> StoredSchema {
        let partition_clause = self.partitioning.as_ref().map(|Partitioning { name, period, .. }| {
            format!("partition {name} by {}", format!("{period:?}").to_lowercase())
        });
        StoredSchema {
            columns: self.columns.clone(),
            key: self.key.clone(),
            definition: self.definition.iter().cloned().chain(partition_clause).collect(),
            inputs: self.inputs.iter().map(|input| format!("{} {}", input.name, input.ty)).collect(),
        }
    }

    /// A text that identifies what a window computes. Two windows have the same text only if the state of one is right
    /// for the other.
    pub fn state_fingerprint(&self) -> String {
        let StoredSchema { definition, inputs, .. } = self.stored_schema();
        [definition, inputs].concat().join("\n")
    }
}

impl StoredSchema {
    /// Classifies the change from this stored schema to `now`. Fails, saying what differs, if stored rows would not
    /// survive it.
    pub fn change_to(&self, now: &Self) -> Result<SchemaChange, String> {
        let removed = self.definition.iter().find(|clause| !now.definition.contains(clause));
        let added = now.definition.iter().find(|clause| !self.definition.contains(clause));
        match (removed, added) {
            (Some(gone), Some(new)) => return Err(format!("`{gone}` became `{new}`")),
            (Some(gone), None) => return Err(format!("`{gone}` is gone")),
            (None, Some(new)) => return Err(format!("`{new}` is new")),
            // The same clauses in another order. Only those of `by` and `select`, one for each column, can move.
            (None, None) if self.definition != now.definition => {
                return Err("its columns are in another order".to_owned());
            }
            (None, None) => {}
        }
        let is_recomputed = self.inputs != now.inputs;
        for old in &self.columns {
            self.check_column(old, now.column(&old.name), is_recomputed)?;
        }
        match now.columns.iter().find(|new| new.required && self.column(&new.name).is_none()) {
            Some(new) => {
                Err(format!("the column `{}` is new and required, but stored rows have no value for it", new.name))
            }
            None if is_recomputed => Ok(SchemaChange::Inputs),
            None if self.columns != now.columns => Ok(SchemaChange::Columns),
            None => Ok(SchemaChange::None),
        }
    }

    /// Whether files written under this schema have a column of another type than `now` gives it.
    pub fn has_type_changes(&self, now: &Self) -> bool {
        self.columns.iter().any(|old| now.column(&old.name).is_some_and(|new| new.ty != old.ty))
    }

    fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// Fails, saying why, unless values that were stored as `old` are valid as `new`.
    fn check_column(&self, old: &Column, new: Option<&Column>, is_recomputed: bool) -> Result<(), String> {
        let new = new.ok_or_else(|| format!("the column `{}` is gone", old.name))?;
        let why = if old != new && self.key.contains(&old.name) {
            "a key cannot change"
        } else if !(old.ty.fits(new.ty) || (is_recomputed && can_widen_on_recompute(old.ty, new.ty))) {
            "the new type does not hold every value of the old"
        } else if new.required && !old.required {
            "stored rows may have no value for it"
        } else {
            return Ok(());
        };
        Err(format!("the column `{old}` became `{new}`, but {why}"))
    }
}

/// Whether a recomputed column may change from `old` to `new`. Beyond [`Type::fits`], this allows for a decimal sum: it
/// has the maximum precision, so it gains digits after the point only by losing some before it.
pub fn can_widen_on_recompute(old: Type, new: Type) -> bool {
    match (old, new) {
        (Type::Decimal { scale: old_scale, .. }, Type::Decimal { precision: Type::MAX_PRECISION, scale }) => {
            scale >= old_scale
        }
        _ => old.fits(new),
    }
}
