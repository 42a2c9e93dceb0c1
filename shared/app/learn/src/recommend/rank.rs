//! Choosing the items for one user.

use super::fit::{Fitted, Links};
use super::lists::Lists;

/// Sums by number. Using it costs what is added, and not how many numbers there are.
pub(super) struct Tally {
    sums: Vec<f32>,
    touched: Vec<u32>,
}

pub(super) struct Pick {
    pub item: u32,
    pub score: f32,
    pub reason: Reason,
}

#[derive(Clone, Copy)]
pub(super) enum Reason {
    Popular {
        ratings: u32,
    },
    Peers {
        count: usize,
        of: usize,
    },
    /// The user's item that has added most to the score.
    Item(u32),
}

impl Tally {
    pub fn new(numbers: usize) -> Self {
        Self { sums: vec![0.0; numbers], touched: Vec::new() }
    }

    /// The weight is above zero.
    #[inline]
    pub fn add(&mut self, number: u32, weight: f32) {
        let sum = &mut self.sums[number as usize];
        if *sum == 0.0 {
            self.touched.push(number);
        }
        *sum += weight;
    }

    /// Adds one for each entry to a tally that is clear. With many, it is quicker to look for the touched ones afterwards.
    pub fn add_all<'a>(&mut self, lists: impl Iterator<Item = &'a [u32]> + Clone) {
        if lists.clone().map(<[u32]>::len).sum::<usize>() < self.sums.len() {
            return lists.flatten().for_each(|number| self.add(*number, 1.0));
        }
        lists.for_each(|list| list.iter().for_each(|number| self.sums[*number as usize] += 1.0));
        self.touched.extend((0..).zip(&self.sums).filter(|(_, sum)| **sum > 0.0).map(|(number, _)| number));
    }

    /// The `n` with the highest `score` of their number and sum, of those above zero. The lower number wins a tie.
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

    /// The best that are not in `history`.
    fn take_unseen(&mut self, n: usize, history: &[u32]) -> Vec<(u32, f32)> {
        history.iter().for_each(|item| self.sums[*item as usize] = 0.0);
        self.take_best(n, |_, sum| sum)
    }
}

impl Fitted {
    /// Where the method has too few, and for a user that is not known, the most rated items fill the list. `tally` has
    /// room for the users and for the items.
    pub fn rank(&self, seen: &Lists<u32>, user: Option<u32>, n: usize, tally: &mut Tally) -> Vec<Pick> {
        let history = user.map_or(&[][..], |user| seen.get(user));
        let mut picks = match (&self.links, user) {
            (Links::Users { raters, peers }, Some(user)) => by_peers(seen, user, (raters, *peers), n, tally),
            (Links::Items { neighbours, recency }, _) => by_items(history, (neighbours, *recency), n, tally),
            _ => Vec::new(),
        };
        if picks.len() < n {
            let taken = foldhash::HashSet::from_iter(history.iter().copied().chain(picks.iter().map(|pick| pick.item)));
            let popular = self.popular.iter().filter(|(item, _)| !taken.contains(item)).take(n - picks.len());
            picks.extend(popular.map(|&(item, ratings)| Pick {
                item,
                score: 0.0,
                reason: Reason::Popular { ratings },
            }));
        }
        picks
    }
}

/// Each of the users with the most similar history, by the cosine, gives its similarity to all that it has rated.
fn by_peers(
    seen: &Lists<u32>,
    user: u32,
    (raters, peers): (&Lists<u32>, usize),
    n: usize,
    tally: &mut Tally,
) -> Vec<Pick> {
    let (history, size) = (seen.get(user), |user| seen.range(user).len() as f32);
    tally.add_all(history.iter().map(|item| raters.get(*item)));
    let peers = tally
        .take_best(peers, |other, shared| if other == user { 0.0 } else { shared / (size(user) * size(other)).sqrt() });
    for &(peer, similarity) in &peers {
        seen.get(peer).iter().for_each(|item| tally.add(*item, similarity));
    }
    let pick = |(item, score)| {
        let count = peers.iter().filter(|(peer, _)| raters.get(item).binary_search(peer).is_ok()).count();
        Pick { item, score, reason: Reason::Peers { count, of: peers.len() } }
    };
    tally.take_unseen(n, history).into_iter().map(pick).collect()
}

fn by_items(
    history: &[u32],
    (neighbours, recency): (&Lists<(u32, f32)>, Option<f32>),
    n: usize,
    tally: &mut Tally,
) -> Vec<Pick> {
    let links = history.iter().rev().enumerate().flat_map(|(age, &own)| {
        let counts = recency.map_or(1.0, |recency| (1.0 + age as f32 / recency).recip());
        neighbours.get(own).iter().map(move |&(other, weight)| (own, other, counts * weight))
    });
    links.clone().for_each(|(_, other, weight)| tally.add(other, weight));
    let best = tally.take_unseen(n, history);
    // The tally now says which place each of the best has, so that a second walk finds their strongest links.
    best.iter().zip(1_u32..).for_each(|((item, _), place)| tally.add(*item, place as f32));
    let mut strongest = vec![(0, 0.0); best.len() + 1];
    links.for_each(|(own, other, weight)| {
        let known = &mut strongest[tally.sums[other as usize] as usize];
        if weight > known.1 {
            *known = (own, weight);
        }
    });
    tally.clear();
    best.into_iter()
        .zip(&strongest[1..])
        .map(|((item, score), (own, _))| Pick { item, score, reason: Reason::Item(*own) })
        .collect()
}
