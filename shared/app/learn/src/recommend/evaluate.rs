//! Trying a recommender on what users went on to like.

use rayon::prelude::*;

use super::fit::Fitted;
use super::lists::Lists;
use super::rank::Tally;
use super::ratings::Rated;
use crate::shuffled;

const TOP: usize = 10;
/// More would only add digits to the scores.
const MAX_USERS: usize = 5000;

/// Every history cut in two by time.
pub(super) struct Trial {
    /// The first 80% of each, rounded down.
    pub known: Lists<Rated>,
    pub seen: Lists<u32>,
    items: usize,
    /// Users, each with the later items that it liked.
    wanted: Vec<(u32, Vec<u32>)>,
}

/// Both at ten, as means over the users. NaN if there are none.
#[derive(Clone, Copy)]
pub(super) struct Scores {
    pub precision: f64,
    pub ndcg: f64,
}

impl Trial {
    pub fn new(rated: &Lists<Rated>, items: usize, seed: u64) -> Self {
        let known = rated.heads(|length| length * 4 / 5);
        let later =
            |user| rated.get(user)[known.range(user).len()..].iter().filter(|it| it.is_liked()).map(|it| it.item());
        let mut users = Vec::from_iter((0..rated.len() as u32).filter(|user| later(*user).next().is_some()));
        users.sort_by_cached_key(|user| shuffled(seed, &user.to_le_bytes()));
        let wanted = users.into_iter().take(MAX_USERS).map(|user| (user, later(user).collect())).collect();
        Self { seen: known.map(Rated::item), known, items, wanted }
    }

    pub fn users(&self) -> usize {
        self.wanted.len()
    }

    /// `fitted` must have been given only what is [known](Self::known).
    pub fn score(&self, fitted: &Fitted) -> Scores {
        let gain = |place: usize| (place as f64 + 2.0).log2().recip();
        let judge = |tally: &mut Tally, (user, wanted): &(u32, Vec<u32>)| {
            let picks = fitted.rank(&self.seen, Some(*user), TOP, tally);
            let hits = Vec::from_iter((0..picks.len()).filter(|place| wanted.contains(&picks[*place].item)));
            let ideal: f64 = (0..wanted.len().min(TOP)).map(gain).sum();
            [hits.len() as f64 / TOP as f64, hits.into_iter().map(gain).sum::<f64>() / ideal]
        };
        let each: Vec<_> =
            self.wanted.par_iter().map_init(|| Tally::new(self.items.max(self.seen.len())), judge).collect();
        let [precision, ndcg] = [0, 1].map(|index| each.iter().map(|it| it[index]).sum::<f64>() / each.len() as f64);
        Scores { precision, ndcg }
    }
}
