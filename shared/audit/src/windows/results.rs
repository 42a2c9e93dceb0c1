//! A window's rows as one place has them.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use bytes::Bytes;
use tidemark_codec::{Decoded, json};
use tidemark_pipeline::{Window, columns};
use tidemark_sql::Aggregate;
use tidemark_values::{Builder, Column, Timestamp, Type, Value, View, arrow_schema, conform, printable};
use tidemark_workers::Failure;

use super::sql::magnitude;
use crate::ledger::Differences;

const TOLERANCE: f64 = 1e-9;
/// Batch SQL adds floats plainly, so where terms cancel it is the less exact of the two.
const BATCH_ROUNDING: f64 = 1e-12;

/// By the key as the topic has it.
#[derive(Default)]
pub(super) struct Results {
    pub rows: BTreeMap<Bytes, Row>,
    /// Keys that came more than once.
    pub repeated: Vec<Bytes>,
}

pub(super) struct Row {
    pub start: Timestamp,
    aggregates: Vec<Value<'static>>,
    /// For each aggregate, its [`magnitude`], or zero.
    magnitudes: Vec<f64>,
    /// The value of the column that [`Results::add`] was told to keep.
    pub flag: bool,
    /// Partition and offset, in a topic.
    pub position: [i64; 2],
}

fn parse(window: &Window, batch: &RecordBatch, flag: &str) -> Result<Vec<(Bytes, Row)>, Failure> {
    let columns = window.aggregates.iter().map(|(name, aggregate)| Column::optional(name, aggregate.ty));
    let values =
        conform(batch, &arrow_schema(&columns.chain([Column::optional(flag, Type::Bool)]).collect::<Vec<_>>()))?;
    let views = View::all(&values)?;
    let sizes: Vec<_> = (0..window.aggregates.len()).map(|index| View::named(batch, &magnitude(index)).ok()).collect();
    let keys = conform(batch, &window.table.key_schema())?;
    let starts = View::named(&keys, columns::WINDOW_START)?;
    let row = |(row, key)| {
        let size = |view: &Option<View<'_>>| {
            if let Some(Value::Float(size)) = view.map(|view| view.get(row)) { size } else { 0.0 }
        };
        let mut aggregates: Vec<_> = views.iter().map(|view| view.get(row).into_owned()).collect();
        let flag = aggregates.pop() == Some(Value::Bool(true));
        (
            key,
            Row {
                start: starts.get(row).instant().unwrap_or(Timestamp::MIN),
                aggregates,
                magnitudes: sizes.iter().map(size).collect(),
                flag,
                position: [0; 2],
            },
        )
    };
    Ok(json::keys(&window.table, batch)?.into_iter().enumerate().map(row).collect())
}

impl Row {
    fn agrees_with(&self, wanted: &Self) -> bool {
        self.aggregates.iter().zip(&wanted.aggregates).zip(&wanted.magnitudes).all(|(values, magnitude)| match values {
            (Value::Float(found), Value::Float(wanted)) => {
                (found - wanted).abs() <= TOLERANCE * wanted.abs().max(1.0) + BATCH_ROUNDING * magnitude
            }
            // The window writes null where a float overflows.
            (Value::Null, Value::Float(wanted)) => !wanted.is_finite(),
            (found, wanted) => found == wanted,
        })
    }

    fn shown(&self, window: &Window) -> String {
        let show = |(value, (name, aggregate)): (_, &(_, Aggregate))| {
            let mut column = Builder::new(aggregate.ty);
            let shown = column.push(value).and_then(|()| array_value_to_string(&column.finish(), 0));
            format!("{name} {}", shown.unwrap_or_default())
        };
        self.aggregates.iter().zip(&window.aggregates).map(show).collect::<Vec<_>>().join(", ")
    }
}

impl Results {
    /// Rows of a table, in which each key should stand once.
    pub fn add(&mut self, window: &Window, batch: &RecordBatch, flag: &str) -> Result<(), Failure> {
        for (key, row) in parse(window, batch, flag)? {
            self.repeated.extend(self.rows.insert(key.clone(), row).map(|_| key));
        }
        Ok(())
    }

    /// Messages of the topic, of which the last for each key counts. The flag is `final`.
    pub fn follow(&mut self, window: &Window, Decoded { rows, deleted, .. }: &Decoded) -> Result<(), Failure> {
        for ((key, row), &offset) in parse(window, &rows.batch, columns::FINAL)?.into_iter().zip(&rows.offsets) {
            self.rows.insert(key, Row { position: [rows.partition.into(), offset], ..row });
        }
        for (key, &offset) in json::keys(&window.table, &deleted.batch)?.iter().zip(&deleted.offsets) {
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
        window: &Window,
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
                    found.shown(window),
                    wanted.shown(window)
                )),
            }
        }
        for key in self.rows.keys().filter(|key| !expected.rows.contains_key(*key)) {
            differences.add(format_args!("{} is there, but no rows of the stream make it", printable(key)));
        }
        differences
    }
}
