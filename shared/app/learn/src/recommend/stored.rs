//! Writes a recommender as a table and reads it back. A row's `part` says what it is: a `user` or an `item` with its
//! `number` and its `id`; an item (`other`) that a user has `seen`, in their order; or a `neighbour` (`other`) of an
//! item, with its `weight`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, StringArray, new_null_array};
use arrow::datatypes::{Float64Type, Int64Type};
use arrow::error::ArrowError;
use tidemark_config::Filtering;
use tidemark_schema::columns;
use tidemark_types::{ColumnView, RowsBuilder, Type, Value, arrow_schema};

use super::fit::{FittedModel, Links, raters};
use super::lists::Lists;
use super::train::Settings;
use super::{Item, Recommender};
use crate::{LearnError, TrainingSummary};

const ROWS_PER_BATCH: usize = 1 << 16;

/// A stored recommender while it is read, a batch at a time.
#[derive(Default)]
pub struct RecommenderLoader {
    users: Vec<String>,
    items: Vec<Item>,
    /// Pairs of a user and an item that the user has rated.
    seen: Vec<(u32, u32)>,
    /// Each is an item, with one of its neighbours and that neighbour's weight.
    neighbours: Vec<(u32, (u32, f32))>,
}

impl Recommender {
    pub fn to_rows(&self) -> impl Iterator<Item = Result<RecordBatch, ArrowError>> + Send {
        let mut users = Vec::from_iter(self.users.iter().map(|(id, number)| (*number, id)));
        users.sort_unstable();
        let users = users.into_iter().map(|(_, id)| Item { id: id.clone(), ..Item::default() });
        let neighbours = if let Links::Items { neighbours, .. } = &self.fitted.links { Some(neighbours) } else { None };
        let neighbours =
            neighbours.into_iter().flat_map(Lists::entries).map(|(item, (other, weight))| (item, other, Some(weight)));
        let seen = self.seen.entries().map(|(user, item)| (user, item, None));
        let user_rows = batches(users.zip(0..), |rows| entity_rows("user", rows));
        let item_rows = batches(self.items.iter().cloned().zip(0..), |rows| entity_rows("item", rows));
        let seen_rows = batches(seen, |rows| pair_rows("seen", &rows));
        let neighbour_rows = batches(neighbours, |rows| pair_rows("neighbour", &rows));
        user_rows.chain(item_rows).chain(seen_rows).chain(neighbour_rows)
    }
}

fn batches<T>(
    mut rows: impl Iterator<Item = T>,
    build: impl Fn(Vec<T>) -> Result<RecordBatch, ArrowError>,
) -> impl Iterator<Item = Result<RecordBatch, ArrowError>> {
    std::iter::from_fn(move || {
        let batch = Vec::from_iter(rows.by_ref().take(ROWS_PER_BATCH));
        if batch.is_empty() { None } else { Some(build(batch)) }
    })
}

/// The rows of users or items, each given with its number.
fn entity_rows(part: &str, all: Vec<(Item, i64)>) -> Result<RecordBatch, ArrowError> {
    let mut rows = RowsBuilder::new(&columns::recommender());
    let list = |items: Vec<String>| {
        if items.is_empty() { Value::Null } else { Value::List(items.into_iter().map(Some).collect()) }
    };
    for (Item { id, title, genres, tags }, number) in all {
        rows.push([
            part.into(),
            Value::Int(number),
            Value::Null,
            Value::Null,
            id.into(),
            title.into(),
            list(genres),
            list(tags),
        ])?;
    }
    rows.finish()
}

/// The rows of `seen` or `neighbour`. There are millions of them, so they are built a column at a time.
fn pair_rows(part: &str, rows: &[(u32, u32, Option<f32>)]) -> Result<RecordBatch, ArrowError> {
    let schema = arrow_schema(&columns::recommender());
    let mut columns: Vec<ArrayRef> = vec![
        Arc::new(StringArray::new_repeated(part, rows.len())),
        Arc::new(Int64Array::from_iter_values(rows.iter().map(|&(number, _, _)| number.into()))),
        Arc::new(Int64Array::from_iter_values(rows.iter().map(|&(_, other, _)| other.into()))),
        Arc::new(Float64Array::from_iter(rows.iter().map(|&(_, _, weight)| weight.map(f64::from)))),
    ];
    columns.extend(schema.fields()[columns.len()..].iter().map(|field| new_null_array(field.data_type(), rows.len())));
    RecordBatch::try_new(schema, columns)
}

impl RecommenderLoader {
    pub fn add(&mut self, rows: &RecordBatch) -> Result<(), LearnError> {
        // The columns are: part, number, other, weight, and then an entity's id, title, genres and tags.
        let views = ColumnView::all(rows)?;
        let [numbers, others] = [1, 2].map(|index| rows.column(index).as_primitive::<Int64Type>().values());
        let weights = rows.column(3).as_primitive::<Float64Type>().values();
        for (row, part) in rows.column(0).as_string::<i32>().iter().enumerate() {
            let number = numbers[row] as u32;
            let other = others[row] as u32;
            let entity = || Item::read([4, 5, 6, 7].map(|index| views[index].get(row))).ok_or(LearnError::Damaged);
            match part {
                Some("seen") => self.seen.push((number, other)),
                Some("neighbour") => self.neighbours.push((number, (other, weights[row] as f32))),
                Some("user") => self.users.push(entity()?.id),
                Some("item") => self.items.push(entity()?),
                _ => return Err(LearnError::Damaged),
            }
        }
        Ok(())
    }

    pub fn finish(self, summary: &TrainingSummary) -> Result<Recommender, LearnError> {
        let Self { users, items, seen, neighbours } = self;
        let is_item = |number: u32| (number as usize) < items.len();
        let is_seen_valid = seen.iter().all(|&(user, item)| (user as usize) < users.len() && is_item(item));
        let are_neighbours_valid =
            neighbours.iter().all(|&(item, (other, weight))| is_item(item) && is_item(other) && weight > 0.0);
        if !is_seen_valid || !are_neighbours_valid {
            return Err(LearnError::Damaged);
        }
        let settings = summary.details.get("settings").ok_or(LearnError::Damaged)?;
        let settings: Settings = serde_json::from_value(settings.clone()).map_err(|_| LearnError::Damaged)?;
        let seen = Lists::from_entries(users.len(), seen.iter().copied());
        let links = if summary.method == Filtering::Users.as_str() {
            Links::Users { raters: raters(&seen, items.len()), peers: settings.neighbours }
        } else {
            let recency = settings.sequence.map(|sequence| sequence.recency);
            Links::Items { neighbours: Lists::from_entries(items.len(), neighbours.iter().copied()), recency }
        };
        let is_numbered = summary.details.get("item_type") == Some(&serde_json::json!(Type::Int));
        let fitted = FittedModel::new(&seen, items.len(), links);
        Ok(Recommender::new(users, items, is_numbered, seen, fitted))
    }
}
