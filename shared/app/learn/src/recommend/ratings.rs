//! Takes rows of ratings and gives each user's history, in an order that does not depend on the order of the rows.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Float64Type, Int64Type};
use foldhash::HashMap;
use rayon::prelude::*;
use tidemark_config::Recommend;
use tidemark_types::{ColumnView, Type, Value};

use super::Item;
use super::lists::Lists;
use crate::{LearnError, column, seeded_hash};

/// Collects the ratings to learn from.
pub struct Ratings {
    pub(super) spec: Recommend,
    users: IdDictionary,
    items: IdDictionary,
    all: Vec<Rating>,
    /// The titles, genres and tags of items, by id.
    described: HashMap<String, Item>,
}

#[derive(Clone, Copy)]
struct Rating {
    user: u32,
    rated: RatedItem,
    time: i64,
}

/// An item's number, and in the lowest bit whether the user liked it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RatedItem(u32);

/// Gives each distinct id a number, in the order of arrival. A column's ids are all integers or all texts, so one map
/// stays empty.
#[derive(Default)]
struct IdDictionary {
    ints: HashMap<i64, u32>,
    texts: HashMap<String, u32>,
}

pub(super) struct Histories {
    pub users: Vec<String>,
    pub items: Vec<Item>,
    /// Each user's ratings, by time and then by item.
    pub rated: Lists<RatedItem>,
}

impl RatedItem {
    pub fn new(item: u32, is_liked: bool) -> Self {
        Self(item << 1 | u32::from(is_liked))
    }

    pub fn item(self) -> u32 {
        self.0 >> 1
    }

    pub fn is_liked(self) -> bool {
        self.0 & 1 == 1
    }
}

impl Ratings {
    pub fn new(spec: &Recommend) -> Self {
        Self {
            spec: spec.clone(),
            users: IdDictionary::default(),
            items: IdDictionary::default(),
            all: Vec::new(),
            described: HashMap::default(),
        }
    }

    /// A row without a user or an item is left out. Without a `rating` column, every row counts as liked.
    pub fn add(&mut self, rows: &RecordBatch) -> Result<(), LearnError> {
        let Recommend { user, item, rating, time, liked, .. } = &self.spec;
        let users = column(rows, Some(&user.name), user.ty)?;
        let items = column(rows, Some(&item.name), item.ty)?;
        let stars = column(rows, rating.as_deref(), Type::Float)?;
        let times = column(rows, time.as_deref(), Type::Int)?;
        let users = ColumnView::new(&users)?;
        let items = ColumnView::new(&items)?;
        let stars_and_times = stars.as_primitive::<Float64Type>().iter().zip(times.as_primitive::<Int64Type>());
        for (row, (stars, time)) in stars_and_times.enumerate() {
            let user = users.get(row);
            let item = items.get(row);
            if !user.is_null() && !item.is_null() {
                let is_liked = stars.map_or(rating.is_none(), |stars| stars >= *liked);
                let rated = RatedItem::new(self.items.number(item), is_liked);
                self.all.push(Rating { user: self.users.number(user), rated, time: time.unwrap_or(i64::MIN) });
            }
        }
        if self.all.len() >= i32::MAX as usize { Err(LearnError::TooManyRatings) } else { Ok(()) }
    }

    /// Takes descriptions of items: rows with the item's id, and any of `title`, `genres` and `tags`.
    pub fn describe(&mut self, rows: &RecordBatch) -> Result<(), LearnError> {
        let wanted =
            [(&*self.spec.item.name, Type::Text), ("title", Type::Text), ("genres", Type::List), ("tags", Type::List)];
        let columns = wanted.iter().map(|(name, ty)| column(rows, Some(name), *ty)).collect::<Result<Vec<_>, _>>()?;
        let views = columns.iter().map(|values| ColumnView::new(values)).collect::<Result<Vec<_>, _>>()?;
        for row in 0..rows.num_rows() {
            let Some(item) = Item::read([0, 1, 2, 3].map(|index| views[index].get(row))) else { continue };
            // Of several descriptions of one item the greatest stays, so that the order of the rows does not matter.
            if self.described.get(&item.id).is_none_or(|earlier| item > *earlier) {
                self.described.insert(item.id.clone(), item);
            }
        }
        Ok(())
    }

    /// Renumbers users and items in the order of their ids, and sorts each user's ratings by time. Of several ratings
    /// of an item by one user, the latest counts.
    pub(super) fn into_histories(self) -> Histories {
        let Self { users, items, mut all, mut described, spec } = self;
        let (users, user_places) = users.sorted();
        let (items, item_places) = items.sorted();
        for Rating { user, rated, .. } in &mut all {
            *user = user_places[*user as usize];
            *rated = RatedItem::new(item_places[rated.item() as usize], rated.is_liked());
        }
        // Ratings without a time are shuffled. Otherwise the items with the highest ids would end every history, and be
        // all that is tested on.
        if spec.time.is_none() {
            for rating in &mut all {
                let pair = u64::from(rating.user) << 32 | u64::from(rating.rated.item());
                rating.time = seeded_hash(spec.seed, &pair.to_le_bytes()).cast_signed();
            }
        }
        // Each user's latest rating comes first, so the first of an item is the one to keep.
        all.par_sort_unstable_by_key(|rating| std::cmp::Reverse((rating.user, rating.time, rating.rated)));
        // For each item, the last user who was seen to rate it. A user's ratings are adjacent, so that finds the
        // repeats.
        let mut last_user = vec![u32::MAX; items.len()];
        all.retain(|rating| {
            let previous_user = std::mem::replace(&mut last_user[rating.rated.item() as usize], rating.user);
            previous_user != rating.user
        });
        let rated = Lists::from_entries(users.len(), all.iter().rev().map(|rating| (rating.user, rating.rated)));
        let items =
            items.into_iter().map(|id| described.remove(&id).unwrap_or(Item { id, ..Item::default() })).collect();
        Histories { users, items, rated }
    }
}

impl Item {
    /// Reads an item from its four columns. `None` if it has no id.
    pub(super) fn read(cells: [Value<'_>; 4]) -> Option<Self> {
        let [id, title, genres, tags] = cells;
        let text = |cell| if let Value::Text(text) = cell { Some(text.into_owned()) } else { None };
        let list =
            |cell| if let Value::List(items) = cell { items.into_iter().flatten().collect() } else { Vec::new() };
        Some(Self { id: text(id)?, title: text(title), genres: list(genres), tags: list(tags) })
    }
}

impl IdDictionary {
    fn number(&mut self, id: Value<'_>) -> u32 {
        let next = (self.ints.len() + self.texts.len()) as u32;
        match id {
            Value::Int(id) => *self.ints.entry(id).or_insert(next),
            Value::Text(id) => {
                self.texts.get(&*id).copied().unwrap_or_else(|| *self.texts.entry(id.into_owned()).or_insert(next))
            }
            _ => unreachable!("the pipeline takes only whole numbers and texts for ids"),
        }
    }

    /// Returns the ids sorted, and for each number that [`Self::number`] gave out, the index of its id among them.
    fn sorted(self) -> (Vec<String>, Vec<u32>) {
        let mut ints = Vec::from_iter(self.ints);
        let mut texts = Vec::from_iter(self.texts);
        ints.sort_unstable();
        texts.sort_unstable();
        let (ids, numbers): (Vec<_>, Vec<_>) =
            ints.into_iter().map(|(id, number)| (id.to_string(), number)).chain(texts).unzip();
        let mut places = vec![0; ids.len()];
        for (number, place) in numbers.into_iter().zip(0..) {
            places[number as usize] = place;
        }
        (ids, places)
    }
}
