//! A window's rows as one place has them.

use std::borrow::Cow;
use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use bytes::Bytes;
use tidemark_formats::{Decoded, json};
use tidemark_schema::{Table, columns};
use tidemark_types::{Builder, Column, RowsBuilder, Timestamp, Value, View, arrow_schema, conform, printable};
use tidemark_workers::Failure;

use super::expected::Expected;
use crate::ledger::Differences;

const TOLERANCE: f64 = 1e-9;
/// Batch SQL adds floats plainly, so where terms cancel it is the less exact of the two.
const BATCH_ROUNDING: f64 = 1e-12;

/// By the key as the topic has it.
#[derive(Clone, Default)]
pub(super) struct Results {
    pub rows: BTreeMap<Bytes, Row>,
    /// Keys that came more than once.
    pub repeated: Vec<Bytes>,
}

#[derive(Clone)]
pub(super) struct Row {
    /// Those of its window, if it has one.
    pub start: Option<Timestamp>,
    pub end: Option<Timestamp>,
    /// Those of the [`compared`] columns.
    values: Vec<Value<'static>>,
    magnitudes: Vec<f64>,
    /// Of a row that is expected, whether it is still moving. Of one that is found, whether it is final.
    pub flag: bool,
    /// Partition and offset, in a topic.
    pub position: [i64; 2],
}

/// Each with its index.
fn compared(table: &Table) -> impl Iterator<Item = (usize, &Column)> {
    let is_status = |column: &Column| [columns::FINAL, columns::REVISION, columns::ERROR].contains(&&*column.name);
    table.columns.iter().enumerate().filter(move |(_, column)| !table.key.contains(&column.name) && !is_status(column))
}

fn parse(table: &Table, batch: &RecordBatch) -> Result<Vec<(Bytes, Row)>, Failure> {
    let nullable: Vec<_> = table.columns.iter().map(|column| Column::optional(&column.name, column.ty)).collect();
    let (rows, row) = (conform(batch, &arrow_schema(&nullable))?, Row::reader(table));
    let is_final = table.columns.iter().position(|column| column.name == columns::FINAL);
    let found =
        |cells: Vec<Value<'_>>| row(&cells, &[], is_final.is_some_and(|index| cells[index] == Value::Bool(true)));
    Ok(json::keys(table, batch)?.into_iter().zip(View::rows(&rows)?.map(found)).collect())
}

impl Row {
    /// Makes one from the cells of the table's columns, their magnitudes, and its flag.
    fn reader(table: &Table) -> impl Fn(&[Value<'_>], &[f64], bool) -> Self {
        let compared: Vec<_> = compared(table).map(|(index, _)| index).collect();
        let [start, end] = [columns::WINDOW_START, columns::WINDOW_END]
            .map(|name| table.columns.iter().position(|it| it.name == name));
        move |cells, magnitudes, flag| Self {
            start: start.and_then(|start| cells[start].instant()),
            end: end.and_then(|end| cells[end].instant()),
            values: compared.iter().map(|index| cells[*index].clone().into_owned()).collect(),
            magnitudes: compared.iter().filter_map(|index| magnitudes.get(*index).copied()).collect(),
            flag,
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

    /// Without the window's end, unless `other` has another.
    fn shown(&self, table: &Table, other: &Self) -> String {
        let show = |(value, (_, Column { name, ty, .. })): (_, (_, &Column))| {
            let mut column = Builder::new(*ty);
            let shown = column.push(value).and_then(|()| array_value_to_string(&column.finish(), 0));
            (name != columns::WINDOW_END || self.end != other.end)
                .then(|| format!("{name} {}", shown.unwrap_or_default()))
        };
        self.values.iter().zip(compared(table)).filter_map(show).collect::<Vec<_>>().join(", ")
    }
}

impl Results {
    pub fn expected(table: &Table, expected: &[Expected]) -> Result<Self, Failure> {
        let in_key: Vec<_> =
            (0..table.columns.len()).filter(|index| table.key.contains(&table.columns[*index].name)).collect();
        let (mut keys, row) = (RowsBuilder::new(&table.key_columns()), Row::reader(table));
        expected.iter().try_for_each(|each| keys.push(in_key.iter().map(|index| each.cells[*index].clone())))?;
        let rows = expected.iter().map(|each| row(&each.cells, &each.magnitudes, each.is_moving));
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

    /// Rows of a table, in which each key should stand once.
    pub fn add(&mut self, table: &Table, batch: &RecordBatch) -> Result<(), Failure> {
        for (key, row) in parse(table, batch)? {
            self.repeated.extend(self.rows.insert(key.clone(), row).map(|_| key));
        }
        Ok(())
    }

    /// Messages of the topic, of which the last for each key counts.
    pub fn follow(&mut self, table: &Table, Decoded { rows, deleted, .. }: &Decoded) -> Result<(), Failure> {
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

    /// Compares with what batch SQL gives, in which the flag marks the groups that are still moving. A key that is
    /// `excused` may be absent, or have an older value.
    pub fn compare(
        &self,
        table: &Table,
        expected: &Self,
        excused: impl Fn(&Bytes, Option<&Row>) -> bool,
    ) -> Differences {
        let mut differences = Differences::default();
        self.repeated
            .iter()
            .for_each(|key| differences.add(format_args!("{} is there more than once", printable(key))));
        for (key, wanted) in
            expected.rows.iter().filter(|(key, wanted)| !wanted.flag && !excused(key, self.rows.get(*key)))
        {
            match self.rows.get(key) {
                None => differences.add(format_args!("{} is missing", printable(key))),
                Some(found) if found.agrees_with(wanted) => {}
                Some(found) => differences.add(format_args!(
                    "{} is [{}], not [{}]",
                    printable(key),
                    found.shown(table, wanted),
                    wanted.shown(table, found)
                )),
            }
        }
        for key in self.rows.keys().filter(|key| !expected.rows.contains_key(*key)) {
            differences.add(format_args!("{} is there, but no rows of the stream make it", printable(key)));
        }
        differences
    }
}
