//! Holdout evaluation: takes a fitted model and gives its precision and NDCG on the items that users went on to like.

use rayon::prelude::*;

use super::fit::FittedModel;
use super::lists::Lists;
use super::rank::SparseAccumulator;
use super::ratings::RatedItem;
use crate::seeded_hash;

const TOP_N: usize = 10;
/// The most users to test on. A sample of this size is precise enough, and bounds the time that scoring takes.
const MAX_USERS: usize = 5000;

/// Every user's history of ratings, cut in two by time: a start to learn from, and an end to test on.
pub(super) struct Holdout {
    /// The first 80% of each history, rounded down.
    pub known: Lists<RatedItem>,
    /// The items of `known`, without whether they were liked.
    pub seen: Lists<u32>,
    /// How many items there are.
    items: usize,
    /// The users to test, each with the later items that the user liked.
    relevant: Vec<(u32, Vec<u32>)>,
}

/// Precision and NDCG at ten, as means over the users. NaN if there are no users.
#[derive(Clone, Copy)]
pub(super) struct Scores {
    pub precision: f64,
    pub ndcg: f64,
}

impl Holdout {
    pub fn new(rated: &Lists<RatedItem>, items: usize, seed: u64) -> Self {
        let known = rated.prefixes(|length| length * 4 / 5);
        let liked_later = |user: u32| {
            let later = &rated.get(user)[known.range(user).len()..];
            later.iter().filter(|rated| rated.is_liked()).map(|rated| rated.item())
        };
        let mut users = Vec::from_iter((0..rated.len() as u32).filter(|user| liked_later(*user).next().is_some()));
        users.sort_by_cached_key(|user| seeded_hash(seed, &user.to_le_bytes()));
        let relevant = users.into_iter().take(MAX_USERS).map(|user| (user, liked_later(user).collect())).collect();
        Self { seen: known.map(RatedItem::item), known, items, relevant }
    }

    pub fn users(&self) -> usize {
        self.relevant.len()
    }

    /// Scores the top ten that `fitted` offers each test user. It must have been fitted only on what is
    /// [known](Self::known).
    pub fn score(&self, fitted: &FittedModel) -> Scores {
        let gain = |place: usize| (place as f64 + 2.0).log2().recip();
        let score_user = |accumulator: &mut SparseAccumulator, (user, relevant): &(u32, Vec<u32>)| {
            let picks = fitted.rank(&self.seen, Some(*user), TOP_N, accumulator);
            let hits = Vec::from_iter((0..picks.len()).filter(|place| relevant.contains(&picks[*place].item)));
            let ideal: f64 = (0..relevant.len().min(TOP_N)).map(gain).sum();
            let precision = hits.len() as f64 / TOP_N as f64;
            let ndcg = hits.into_iter().map(gain).sum::<f64>() / ideal;
            Scores { precision, ndcg }
        };
        let new_accumulator = || SparseAccumulator::new(self.items.max(self.seen.len()));
        let by_user: Vec<Scores> = self.relevant.par_iter().map_init(new_accumulator, score_user).collect();
        let users = by_user.len() as f64;
        let precision = by_user.iter().map(|scores| scores.precision).sum::<f64>() / users;
        let ndcg = by_user.iter().map(|scores| scores.ndcg).sum::<f64>() / users;
        Scores { precision, ndcg }
    }
}
