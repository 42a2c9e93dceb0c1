//! What each method keeps of the ratings. None ever holds a dense matrix: an item's neighbours are found by walking the
//! histories that have it, and only the best are kept.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::lists::Lists;
use super::rank::Tally;
use super::ratings::Rated;

/// What an item counts for that followed or went before, but was not liked.
const NOT_LIKED: f32 = 0.25;
/// An item's links are divided by its number of ratings, plus the first, to the power of the second.
const SOURCE_DAMPING: (f32, f32) = (5.0, 0.7);

/// For each item: others, each with its weight.
pub(super) type Neighbours = Lists<(u32, f32)>;

pub(super) struct Fitted {
    /// Items with their number of ratings, the most rated first.
    pub popular: Vec<(u32, u32)>,
    pub links: Links,
}

pub(super) enum Links {
    None,
    /// A user's peers are found when they are needed, through the users who rated each item.
    Users {
        raters: Lists<u32>,
        peers: usize,
    },
    /// An item that is `age` places back in a history counts `1 / (1 + age / recency)`, or with `None` fully.
    Items {
        neighbours: Neighbours,
        recency: Option<f32>,
    },
}

/// The settings of the method `sequence`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Sequence {
    /// Two items are linked by each history that has them within this many places, and more the closer they are.
    pub window: usize,
    /// A link is divided by the number of ratings of the item that it leads to, to this power.
    pub damping: f32,
    pub recency: f32,
}

impl Fitted {
    pub fn new(seen: &Lists<u32>, items: usize, links: Links) -> Self {
        let mut popular =
            Vec::from_iter((0..).zip(counts(seen.all.iter().copied(), items)).filter(|(_, count)| *count > 0));
        popular.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        Self { popular, links }
    }
}

fn counts(rated: impl Iterator<Item = u32>, items: usize) -> Vec<u32> {
    let mut counts = vec![0; items];
    rated.for_each(|item| counts[item as usize] += 1);
    counts
}

pub(super) fn raters(seen: &Lists<u32>, items: usize) -> Lists<u32> {
    Lists::gather(items, seen.entries().map(|(user, item)| (item, user)))
}

/// By the cosine of the sets of users who rated them.
pub(super) fn cosine_neighbours(seen: &Lists<u32>, items: usize, keep: usize) -> Neighbours {
    let raters = raters(seen, items);
    let scales = Vec::from_iter((0..items as u32).map(|item| (raters.get(item).len() as f32).sqrt().recip()));
    let nearest = |tally: &mut Tally, item: u32| {
        tally.add_all(raters.get(item).iter().map(|user| seen.get(*user)));
        tally.take_best(
            keep,
            |other, shared| if other == item { 0.0 } else { shared * scales[item as usize] * scales[other as usize] },
        )
    };
    let lists: Vec<_> = (0..items as u32).into_par_iter().map_init(|| Tally::new(items), nearest).collect();
    lists.into_iter().collect()
}

/// By how often and how closely they come together in a history. One for each of the dampings.
pub(super) fn sequence_neighbours(
    rated: &Lists<Rated>,
    items: usize,
    keep: usize,
    window: usize,
    dampings: &[f32],
) -> Vec<Neighbours> {
    let places = rated.entries().zip(0_u32..).map(|((user, rated), place)| (rated.item(), (user, place)));
    let places = Lists::gather(items, places);
    let count = |item: u32| places.get(item).len() as f32;
    let scales =
        Vec::from_iter(dampings.iter().map(|it| Vec::from_iter((0..items as u32).map(|item| count(item).powf(-it)))));
    let closeness = Vec::from_iter((0..window).map(|between| 1.0 - between as f32 / window as f32));
    let nearest = |tally: &mut Tally, item: u32| {
        for &(user, place) in places.get(item) {
            let (history, place) = (rated.range(user), place as usize);
            let (before, after) = (rated.all[history.start..place].iter().rev(), &rated.all[place + 1..history.end]);
            let mut link = |(other, weight): (&Rated, &f32)| {
                tally.add(other.item(), weight * if other.is_liked() { 1.0 } else { NOT_LIKED });
            };
            before.zip(&closeness).for_each(&mut link);
            after.iter().zip(&closeness).for_each(&mut link);
        }
        let own = (count(item) + SOURCE_DAMPING.0).powf(-SOURCE_DAMPING.1);
        let best = Vec::from_iter(
            scales.iter().map(|scales| tally.best(keep, |other, sum| sum * own * scales[other as usize])),
        );
        tally.clear();
        best
    };
    let lists: Vec<_> = (0..items as u32).into_par_iter().map_init(|| Tally::new(items), nearest).collect();
    (0..dampings.len()).map(|index| lists.iter().map(|each| &each[index]).collect()).collect()
}
