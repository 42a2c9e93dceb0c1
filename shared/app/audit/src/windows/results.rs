//! Takes a window's rows from a topic, a table or batch SQL, and gives the differences between two such sets.

use std::borrow::Cow;
use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use bytes::Bytes;
use tidemark_formats::{Decoded, json};
use tidemark_schema::{Table, columns};
use tidemark_types::{Builder, Column, ColumnView, RowsBuilder, Timestamp, Value, arrow_schema, conform, printable};
use tidemark_workers::Failure;

use super::expected::ExpectedRow;
use crate::report::Differences;

/// The relative difference up to which two floats count as equal.
const TOLERANCE: f64 = 1e-9;
/// Further tolerance, as a share of a value's magnitude. Batch SQL adds floats without compensating for rounding, so
/// where large terms cancel, as in `1e15 + 0.1 - 1e15`, it is less exact than the window.
const BATCH_ROUNDING: f64 = 1e-12;

/// A table's rows, by their key as it is encoded in the topic.
#[derive(Clone, Default)]
pub(super) struct Results {
    pub rows: BTreeMap<Bytes, Row>,
    /// Keys that came more than once.
    pub repeated: Vec<Bytes>,
}

#[derive(Clone)]
pub(super) struct Row {
    /// The start and end of the row's window, if it has one.
    pub start: Option<Timestamp>,
    pub end: Option<Timestamp>,
    /// The values of the [`compared_columns`].
    values: Vec<Value<'static>>,
    /// For an expected row: the [`ExpectedRow::magnitudes`] of the `values`.
    magnitudes: Vec<f64>,
    /// For an expected row: whether rows after the cut may still change it.
    pub is_moving: bool,
    /// For a row that was read: whether it is final.
    pub is_final: bool,
    /// Partition and offset, in a topic.
    pub position: [i64; 2],
}

/// Returns the columns that are neither key nor status, each with its index.
fn compared_columns(table: &Table) -> impl Iterator<Item = (usize, &Column)> {
    let is_status = |column: &Column| [columns::FINAL, columns::REVISION, columns::ERROR].contains(&&*column.name);
    table.columns.iter().enumerate().filter(move |(_, column)| !table.key.contains(&column.name) && !is_status(column))
}

fn parse(table: &Table, batch: &RecordBatch) -> Result<Vec<(Bytes, Row)>, Failure> {
    let nullable: Vec<_> = table.columns.iter().map(|column| Column::optional(&column.name, column.ty)).collect();
    let rows = conform(batch, &arrow_schema(&nullable))?;
    let read_row = Row::reader(table);
    let final_index = table.columns.iter().position(|column| column.name == columns::FINAL);
    let found = |cells: Vec<Value<'_>>| {
        let is_final = final_index.is_some_and(|index| cells[index] == Value::Bool(true));
        Row { is_final, ..read_row(&cells, &[]) }
    };
    Ok(json::keys(table, batch)?.into_iter().zip(ColumnView::rows(&rows)?.map(found)).collect())
}

impl Row {
    /// Returns a function that makes a row from the cells of the table's columns and their magnitudes.
    fn reader(table: &Table) -> impl Fn(&[Value<'_>], &[f64]) -> Self {
        let indices: Vec<_> = compared_columns(table).map(|(index, _)| index).collect();
        let index_of = |name: &str| table.columns.iter().position(|column| column.name == name);
        let start = index_of(columns::WINDOW_START);
        let end = index_of(columns::WINDOW_END);
        move |cells, magnitudes| Self {
            start: start.and_then(|start| cells[start].instant()),
            end: end.and_then(|end| cells[end].instant()),
            values: indices.iter().map(|index| cells[*index].clone().into_owned()).collect(),
            magnitudes: indices.iter().filter_map(|index| magnitudes.get(*index).copied()).collect(),
            is_moving: false,
            is_final: false,
            position: [0; 2],
        }
    }

    fn agrees_with(&self, wanted: &Self) -> bool {
        self.values.iter().zip(&wanted.values).zip(&wanted.magnitudes).all(|(values, magnitude)| match values {
            (Value::Float(found), Value::Float(wanted)) => {
                (found - wanted).abs() <= TOLERANCE * wanted.abs().max(1.0) + BATCH_ROUNDING * magnitude
            }
            (found, wanted) => found == wanted,
        })
    }

    /// Formats the row's values, leaving out the window's end unless it differs from that of `other`.
    fn display(&self, table: &Table, other: &Self) -> String {
        let show = |(value, (_, Column { name, ty, .. })): (_, (_, &Column))| {
            let mut column = Builder::new(*ty);
            let text = column.push(value).and_then(|()| array_value_to_string(&column.finish(), 0));
            (name != columns::WINDOW_END || self.end != other.end)
                .then(|| format!("{name} {}", text.unwrap_or_default()))
        };
        self.values.iter().zip(compared_columns(table)).filter_map(show).collect::<Vec<_>>().join(", ")
    }
}

impl Results {
    pub fn expected(table: &Table, expected: &[ExpectedRow]) -> Result<Self, Failure> {
        let key_indices: Vec<_> =
            (0..table.columns.len()).filter(|index| table.key.contains(&table.columns[*index].name)).collect();
        let mut keys = RowsBuilder::new(&table.key_columns());
        for row in expected {
            keys.push(key_indices.iter().map(|index| row.cells[*index].clone()))?;
        }
        let read_row = Row::reader(table);
        let rows = expected.iter().map(|row| Row { is_moving: row.is_moving, ..read_row(&row.cells, &row.magnitudes) });
        Ok(Self { rows: json::encode(&keys.finish()?)?.into_iter().zip(rows).collect(), repeated: Vec::new() })
    }

    pub fn without(&self, is_left_out: impl Fn(&Row) -> bool) -> Cow<'_, Self> {
        if !self.rows.values().any(&is_left_out) {
            return Cow::Borrowed(self);
        }
        let mut rest = self.clone();
        rest.rows.retain(|_, row| !is_left_out(row));
        Cow::Owned(rest)
    }

    /// Adds rows of a table, in which each key should occur once.
    pub fn add(&mut self, table: &Table, batch: &RecordBatch) -> Result<(), Failure> {
        for (key, row) in parse(table, batch)? {
            if self.rows.insert(key.clone(), row).is_some() {
                self.repeated.push(key);
            }
        }
        Ok(())
    }

    /// Applies messages of the topic, of which the last for each key counts.
    pub fn apply_messages(&mut self, table: &Table, Decoded { rows, deleted, .. }: &Decoded) -> Result<(), Failure> {
        for ((key, row), &offset) in parse(table, &rows.batch)?.into_iter().zip(&rows.offsets) {
            self.rows.insert(key, Row { position: [rows.partition.into(), offset], ..row });
        }
        for (key, &offset) in json::keys(table, &deleted.batch)?.iter().zip(&deleted.offsets) {
            if self.rows.get(key).is_some_and(|row| row.position[1] < offset) {
                self.rows.remove(key);
            }
        }
        Ok(())
    }

    /// Compares these rows with those that batch SQL gives, except for groups that are still moving. `excused` is given
    /// each expected key with the row found for it, if any, and says whether to skip that key.
    pub fn compare(
        &self,
        table: &Table,
        expected: &Self,
        excused: impl Fn(&Bytes, Option<&Row>) -> bool,
    ) -> Differences {
        let mut differences = Differences::default();
        for key in &self.repeated {
            differences.add(format_args!("{} is there more than once", printable(key)));
        }
        for (key, wanted) in &expected.rows {
            let found = self.rows.get(key);
            if wanted.is_moving || excused(key, found) {
                continue;
            }
            match found {
                None => differences.add(format_args!("{} is missing", printable(key))),
                Some(found) if found.agrees_with(wanted) => {}
                Some(found) => differences.add(format_args!(
                    "{} is [{}], not [{}]",
                    printable(key),
                    found.display(table, wanted),
                    wanted.display(table, found)
                )),
            }
        }
        for key in self.rows.keys().filter(|key| !expected.rows.contains_key(*key)) {
            differences.add(format_args!("{} is there, but no rows of the stream make it", printable(key)));
        }
        differences
    }
}
