//! Recommenders: take a user and give the items to offer. Users and items are numbered in the order of their ids, and
//! everything else works on those numbers.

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

use fit::FittedModel;
use lists::Lists;
use rank::{RankedItem, Reason, SparseAccumulator};
pub use ratings::Ratings;
use serde::Serialize;
use serde_json::Value as Json;
pub use stored::RecommenderLoader;

pub struct Recommender {
    /// Each user's number, by id.
    users: HashMap<String, u32>,
    /// By number.
    items: Vec<Item>,
    /// Whether the `item` column holds integers. If so, answers give an item's id as a JSON number, and not as a text.
    is_numbered: bool,
    /// Each user's *history*: the items that the user has rated, oldest first.
    seen: Lists<u32>,
    fitted: FittedModel,
    /// The inverse document frequency of each genre, over the items.
    genre_idf: HashMap<String, f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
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
    fn new(users: Vec<String>, items: Vec<Item>, is_numbered: bool, seen: Lists<u32>, fitted: FittedModel) -> Self {
        let mut counts = HashMap::<String, f64>::new();
        for genre in items.iter().flat_map(|item| &item.genres) {
            *counts.entry(genre.clone()).or_default() += 1.0;
        }
        // Smoothed, as scikit-learn does.
        let idf = |count: f64| 1.0 + ((1 + items.len()) as f64 / (1.0 + count)).ln();
        let genre_idf = counts.into_iter().map(|(genre, count)| (genre, idf(count))).collect();
        Self { users: users.into_iter().zip(0..).collect(), genre_idf, items, is_numbered, seen, fitted }
    }

    /// The best `n` items for the user. An item that the user has rated is never among them, so there may be fewer.
    pub fn recommend(&self, user: &str, n: usize) -> Recommendations<'_> {
        let user = self.users.get(user).copied();
        let history = user.map_or(&[][..], |user| self.seen.get(user));
        let mut accumulator = SparseAccumulator::new(self.items.len().max(self.users.len()));
        let picks = self.fitted.rank(&self.seen, user, n, &mut accumulator);
        let rated_genres = self.genre_profile(history.iter().copied());
        let offered_genres = self.genre_profile(picks.iter().map(|pick| pick.item));
        let genre_similarity = cosine(&rated_genres, &offered_genres);
        Recommendations {
            popular: user.is_none(),
            genre_similarity,
            items: picks.iter().map(|pick| self.describe(pick)).collect(),
        }
    }

    fn describe(&self, pick: &RankedItem) -> Recommendation<'_> {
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
        let item = match id.parse::<i64>() {
            Ok(number) if self.is_numbered => Json::from(number),
            _ => Json::from(id.as_str()),
        };
        Recommendation { item, title: title.as_deref(), genres, tags, score: pick.score, why }
    }

    /// The TF-IDF weight of each genre among the items.
    fn genre_profile(&self, items: impl Iterator<Item = u32>) -> BTreeMap<&str, f64> {
        let mut weights = BTreeMap::new();
        for genre in items.flat_map(|item| &self.items[item as usize].genres) {
            *weights.entry(genre.as_str()).or_default() += self.genre_idf[genre];
        }
        weights
    }
}

fn cosine(one: &BTreeMap<&str, f64>, other: &BTreeMap<&str, f64>) -> Option<f64> {
    let product = |one: &BTreeMap<&str, f64>, other: &BTreeMap<&str, f64>| {
        one.iter().map(|(genre, weight)| weight * other.get(genre).unwrap_or(&0.0)).sum::<f64>()
    };
    let cosine = product(one, other) / (product(one, one) * product(other, other)).sqrt();
    cosine.is_finite().then_some(cosine)
}
