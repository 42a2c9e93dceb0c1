//! Takes a fitted model and one user, and gives that user's best items, each with its score and reason.

use super::fit::{FittedModel, Links};
use super::lists::Lists;

/// A sum for each user or item number. Ranking and clearing visit only the numbers that were added to, so one
/// accumulator can be reused cheaply however many users and items there are.
pub(super) struct SparseAccumulator {
    sums: Vec<f32>,
    /// The numbers that have been added to since the last clearing.
    touched: Vec<u32>,
}

pub(super) struct RankedItem {
    pub item: u32,
    pub score: f32,
    pub reason: Reason,
}

#[derive(Clone, Copy)]
pub(super) enum Reason {
    Popular {
        ratings: u32,
    },
    /// `count` of the user's `of` most similar users have rated the item.
    Peers {
        count: usize,
        of: usize,
    },
    /// The user's item that has added most to the score.
    Item(u32),
}

impl SparseAccumulator {
    pub fn new(numbers: usize) -> Self {
        Self { sums: vec![0.0; numbers], touched: Vec::new() }
    }

    /// `weight` must be above zero, because a sum of zero marks a number as untouched.
    #[inline]
    pub fn add(&mut self, number: u32, weight: f32) {
        let sum = &mut self.sums[number as usize];
        if *sum == 0.0 {
            self.touched.push(number);
        }
        *sum += weight;
    }

    /// Counts how often each number occurs in `lists`. The accumulator must be clear. If there are at least as many
    /// entries as numbers, one scan afterwards finds the touched numbers sooner than a test at each entry would.
    pub fn add_all<'a>(&mut self, lists: impl Iterator<Item = &'a [u32]> + Clone) {
        if lists.clone().map(<[u32]>::len).sum::<usize>() < self.sums.len() {
            return lists.flatten().for_each(|number| self.add(*number, 1.0));
        }
        lists.for_each(|list| list.iter().for_each(|number| self.sums[*number as usize] += 1.0));
        self.touched.extend((0..).zip(&self.sums).filter(|(_, sum)| **sum > 0.0).map(|(number, _)| number));
    }

    /// The `n` numbers with the highest `score(number, sum)` above zero, best first. The lower number wins a tie.
    pub fn best(&self, n: usize, score: impl Fn(u32, f32) -> f32) -> Vec<(u32, f32)> {
        let scored = self.touched.iter().map(|&number| (number, score(number, self.sums[number as usize])));
        let mut best = Vec::from_iter(scored.filter(|(_, score)| *score > 0.0));
        let order = |one: &(u32, f32), other: &(u32, f32)| other.1.total_cmp(&one.1).then(one.0.cmp(&other.0));
        if best.len() > n {
            best.select_nth_unstable_by(n, order);
            best = best[..n].to_vec();
        }
        best.sort_unstable_by(order);
        best
    }

    pub fn take_best(&mut self, n: usize, score: impl Fn(u32, f32) -> f32) -> Vec<(u32, f32)> {
        let best = self.best(n, score);
        self.clear();
        best
    }

    pub fn clear(&mut self) {
        self.touched.drain(..).for_each(|number| self.sums[number as usize] = 0.0);
    }

    /// The best `n` items that are not in `history`. Clears the accumulator.
    fn take_unseen(&mut self, n: usize, history: &[u32]) -> Vec<(u32, f32)> {
        history.iter().for_each(|item| self.sums[*item as usize] = 0.0);
        self.take_best(n, |_, sum| sum)
    }
}

impl FittedModel {
    /// The best `n` items that are not in the user's history, which `seen` has for every user. Where the method finds
    /// too few, and for an unknown user (`None`), the most rated items fill the list. `accumulator` must be clear, and
    /// have room for the users and for the items.
    pub fn rank(
        &self,
        seen: &Lists<u32>,
        user: Option<u32>,
        n: usize,
        accumulator: &mut SparseAccumulator,
    ) -> Vec<RankedItem> {
        let history = user.map_or(&[][..], |user| seen.get(user));
        let mut picks = match (&self.links, user) {
            (Links::Users { raters, peers }, Some(user)) => by_peers(seen, user, raters, *peers, n, accumulator),
            (Links::Items { neighbours, recency }, _) => by_items(history, neighbours, *recency, n, accumulator),
            _ => Vec::new(),
        };
        if picks.len() < n {
            let taken = foldhash::HashSet::from_iter(history.iter().copied().chain(picks.iter().map(|pick| pick.item)));
            let popular = self.popular.iter().filter(|(item, _)| !taken.contains(item)).take(n - picks.len());
            picks.extend(popular.map(|&(item, ratings)| RankedItem {
                item,
                score: 0.0,
                reason: Reason::Popular { ratings },
            }));
        }
        picks
    }
}

/// User-based filtering: each of the users with the most similar history, by the cosine, adds its similarity to every
/// item that it has rated.
fn by_peers(
    seen: &Lists<u32>,
    user: u32,
    raters: &Lists<u32>,
    max_peers: usize,
    n: usize,
    accumulator: &mut SparseAccumulator,
) -> Vec<RankedItem> {
    let history = seen.get(user);
    let size = |user| seen.range(user).len() as f32;
    accumulator.add_all(history.iter().map(|item| raters.get(*item)));
    let cosine = |other: u32, shared: f32| if other == user { 0.0 } else { shared / (size(user) * size(other)).sqrt() };
    let peers = accumulator.take_best(max_peers, cosine);
    for &(peer, similarity) in &peers {
        seen.get(peer).iter().for_each(|item| accumulator.add(*item, similarity));
    }
    let pick = |(item, score)| {
        let count = peers.iter().filter(|(peer, _)| raters.get(item).binary_search(peer).is_ok()).count();
        RankedItem { item, score, reason: Reason::Peers { count, of: peers.len() } }
    };
    accumulator.take_unseen(n, history).into_iter().map(pick).collect()
}

/// Item-based filtering: each item in the history adds its weight to each of its neighbours.
fn by_items(
    history: &[u32],
    neighbours: &Lists<(u32, f32)>,
    recency: Option<f32>,
    n: usize,
    accumulator: &mut SparseAccumulator,
) -> Vec<RankedItem> {
    let links = history.iter().rev().enumerate().flat_map(|(age, &source)| {
        let decay = recency.map_or(1.0, |recency| (1.0 + age as f32 / recency).recip());
        neighbours.get(source).iter().map(move |&(other, weight)| (source, other, decay * weight))
    });
    links.clone().for_each(|(_, other, weight)| accumulator.add(other, weight));
    let best = accumulator.take_unseen(n, history);
    // Each pick's reason is the history's item that added most to it. To find those in a second walk over the links,
    // the cleared accumulator is reused as a map from a picked item to its rank, from 1.
    best.iter().zip(1_u32..).for_each(|((item, _), place)| accumulator.add(*item, place as f32));
    // By rank, from 1: the history's item with the strongest link to that pick, and the link's weight. Index 0 takes
    // the links to all other items, and is ignored.
    let mut strongest = vec![(0, 0.0); best.len() + 1];
    links.for_each(|(source, other, weight)| {
        let rank = accumulator.sums[other as usize] as usize;
        let (_, strongest_weight) = strongest[rank];
        if weight > strongest_weight {
            strongest[rank] = (source, weight);
        }
    });
    accumulator.clear();
    best.into_iter()
        .zip(&strongest[1..])
        .map(|((item, score), (source, _))| RankedItem { item, score, reason: Reason::Item(*source) })
        .collect()
}
