//! Recommenders. Users and items are numbered in the order of their ids, and all else works on those numbers.

mod evaluate;
mod fit;
mod lists;
mod rank;
mod ratings;
mod stored;
#[cfg(test)]
mod tests;
mod train;

use std::collections::{BTreeMap, HashMap};

use fit::Fitted;
use lists::Lists;
use rank::{Pick, Reason, Tally};
pub use ratings::Ratings;
use serde::Serialize;
use serde_json::Value as Json;
pub use stored::Loading;

pub struct Recommender {
    users: HashMap<String, u32>,
    items: Vec<Item>,
    /// Whether the items' ids are numbers.
    is_numbered: bool,
    /// Each user's items, oldest first.
    seen: Lists<u32>,
    fitted: Fitted,
    /// The inverse document frequency of each genre, over the items.
    rarity: HashMap<String, f64>,
}

#[derive(Clone, Debug, Default)]
struct Item {
    id: String,
    title: Option<String>,
    genres: Vec<String>,
    tags: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Recommendations<'a> {
    /// The user is not known, and gets the items with the most ratings.
    pub popular: bool,
    /// The TF-IDF cosine of the list's genres and those of all that the user has rated.
    pub genre_similarity: Option<f64>,
    pub items: Vec<Recommendation<'a>>,
}

#[derive(Debug, Serialize)]
pub struct Recommendation<'a> {
    pub item: Json,
    pub title: Option<&'a str>,
    pub genres: &'a [String],
    pub tags: &'a [String],
    pub score: f32,
    pub why: String,
}

impl Recommender {
    fn new(users: Vec<String>, items: Vec<Item>, is_numbered: bool, seen: Lists<u32>, fitted: Fitted) -> Self {
        let mut counts = HashMap::<String, f64>::new();
        items.iter().flat_map(|item| &item.genres).for_each(|genre| *counts.entry(genre.clone()).or_default() += 1.0);
        // Smoothed, as scikit-learn does.
        let rarity =
            counts.into_iter().map(|(genre, count)| (genre, 1.0 + ((1 + items.len()) as f64 / (1.0 + count)).ln()));
        Self { users: users.into_iter().zip(0..).collect(), rarity: rarity.collect(), items, is_numbered, seen, fitted }
    }

    /// Never an item that the user has rated, so there may be fewer than `n`.
    pub fn recommend(&self, user: &str, n: usize) -> Recommendations<'_> {
        let user = self.users.get(user).copied();
        let history = user.map_or(&[][..], |user| self.seen.get(user));
        let mut tally = Tally::new(self.items.len().max(self.users.len()));
        let picks = self.fitted.rank(&self.seen, user, n, &mut tally);
        let genre_similarity =
            cosine(&self.profile(history.iter().copied()), &self.profile(picks.iter().map(|it| it.item)));
        Recommendations {
            popular: user.is_none(),
            genre_similarity,
            items: picks.iter().map(|it| self.describe(it)).collect(),
        }
    }

    fn describe(&self, pick: &Pick) -> Recommendation<'_> {
        let Item { id, title, genres, tags } = &self.items[pick.item as usize];
        let why = match pick.reason {
            Reason::Popular { ratings } => {
                format!("it is popular, with {}", tidemark_types::counted(ratings.into(), "rating"))
            }
            Reason::Peers { count, of } => format!("{count} of the {of} people most like you rated it"),
            Reason::Item(other) => {
                let other = &self.items[other as usize];
                format!("you rated {}, and people who did also rated this", other.title.as_ref().unwrap_or(&other.id))
            }
        };
        let item = id.parse::<i64>().ok().filter(|_| self.is_numbered).map_or_else(|| id.as_str().into(), Json::from);
        Recommendation { item, title: title.as_deref(), genres, tags, score: pick.score, why }
    }

    fn profile(&self, items: impl Iterator<Item = u32>) -> BTreeMap<&str, f64> {
        let mut weights = BTreeMap::new();
        for genre in items.flat_map(|item| &self.items[item as usize].genres) {
            *weights.entry(genre.as_str()).or_default() += self.rarity[genre];
        }
        weights
    }
}

fn cosine(one: &BTreeMap<&str, f64>, other: &BTreeMap<&str, f64>) -> Option<f64> {
    let product = |one: &BTreeMap<&str, f64>, other: &BTreeMap<&str, f64>| {
        one.iter().map(|(genre, weight)| weight * other.get(genre).unwrap_or(&0.0)).sum::<f64>()
    };
    Some(product(one, other) / (product(one, one) * product(other, other)).sqrt()).filter(|cosine| cosine.is_finite())
}
