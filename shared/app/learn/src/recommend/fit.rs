//! Takes each user's *history* (the items that the user rated, oldest first) and gives the [`FittedModel`] that a
//! method ranks with. No method holds a dense matrix: an item's neighbours are found by walking the histories that have
//! the item, and only the best are kept. Throughout, `seen` has the histories, `rated` has them with whether each item
//! was liked, and `items` is the number of items.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::lists::Lists;
use super::rank::SparseAccumulator;
use super::ratings::RatedItem;

/// In the method `sequence`, a link to an item that the user did not like counts this much of a link to a liked one.
const NOT_LIKED_WEIGHT: f32 = 0.25;
/// In the method `sequence`, the links from an item are divided by `(its number of ratings + OFFSET) ^ POWER`, so that
/// a much rated item in a history does not drown out the others.
const SOURCE_DAMPING_OFFSET: f32 = 5.0;
const SOURCE_DAMPING_POWER: f32 = 0.7;

/// For each item: its neighbouring items, each with its weight.
pub(super) type Neighbours = Lists<(u32, f32)>;

pub(super) struct FittedModel {
    /// Items with their number of ratings, the most rated first.
    pub popular: Vec<(u32, u32)>,
    pub links: Links,
}

/// What leads from a user's history to other items.
pub(super) enum Links {
    /// Nothing: only the popular items are offered. This is the baseline.
    None,
    /// A user's *peers*, the users with the most similar histories, are found when they are needed. `raters` has the
    /// users who rated each item, and `peers` is how many peers count.
    Users { raters: Lists<u32>, peers: usize },
    /// Each item of the history leads to its `neighbours`. An item that is `age` places before the history's latest
    /// counts `1 / (1 + age / recency)`. Without a `recency`, every item counts fully.
    Items { neighbours: Neighbours, recency: Option<f32> },
}

/// The settings of the method `sequence`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct SequenceSettings {
    /// Two items are linked by each history that has them within this many places, and more the closer they are.
    pub window: usize,
    /// A link is divided by the number of ratings of the item that it leads to, to this power.
    pub damping: f32,
    /// How many places back in a history an item counts half.
    pub recency: f32,
}

impl FittedModel {
    pub fn new(seen: &Lists<u32>, items: usize, links: Links) -> Self {
        let counts = rating_counts(seen.all.iter().copied(), items);
        let mut popular = Vec::from_iter((0..).zip(counts).filter(|(_, count)| *count > 0));
        popular.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        Self { popular, links }
    }
}

fn rating_counts(rated: impl Iterator<Item = u32>, items: usize) -> Vec<u32> {
    let mut counts = vec![0; items];
    rated.for_each(|item| counts[item as usize] += 1);
    counts
}

/// For each item: the users who rated it, in order.
pub(super) fn raters(seen: &Lists<u32>, items: usize) -> Lists<u32> {
    Lists::from_entries(items, seen.entries().map(|(user, item)| (item, user)))
}

/// The `keep` nearest items of each item, by the cosine of the sets of users who rated them.
pub(super) fn cosine_neighbours(seen: &Lists<u32>, items: usize, keep: usize) -> Neighbours {
    let raters = raters(seen, items);
    let scales = Vec::from_iter((0..items as u32).map(|item| (raters.get(item).len() as f32).sqrt().recip()));
    let nearest = |accumulator: &mut SparseAccumulator, item: u32| {
        accumulator.add_all(raters.get(item).iter().map(|user| seen.get(*user)));
        accumulator.take_best(keep, |other, shared| {
            if other == item { 0.0 } else { shared * scales[item as usize] * scales[other as usize] }
        })
    };
    let lists: Vec<_> = (0..items as u32).into_par_iter().map_init(|| SparseAccumulator::new(items), nearest).collect();
    lists.into_iter().collect()
}

/// The `keep` nearest items of each item, by how often and how closely they come together in a history. `window` and
/// each of the `dampings` are as in [`SequenceSettings`]. Returns one set of neighbours for each damping, so that the
/// search for the best one walks the histories only once.
pub(super) fn sequence_neighbours(
    rated: &Lists<RatedItem>,
    items: usize,
    keep: usize,
    window: usize,
    dampings: &[f32],
) -> Vec<Neighbours> {
    // For each item: the user and the index in `rated.all` of each of its ratings.
    let places = rated.entries().zip(0_u32..).map(|((user, rated), place)| (rated.item(), (user, place)));
    let places = Lists::from_entries(items, places);
    let count = |item: u32| places.get(item).len() as f32;
    let scales_for = |damping: f32| Vec::from_iter((0..items as u32).map(|item| count(item).powf(-damping)));
    let scales = Vec::from_iter(dampings.iter().map(|damping| scales_for(*damping)));
    // The weight of a link, by the number of items between its two ends.
    let closeness = Vec::from_iter((0..window).map(|between| 1.0 - between as f32 / window as f32));
    let nearest = |accumulator: &mut SparseAccumulator, item: u32| {
        for &(user, place) in places.get(item) {
            let history = rated.range(user);
            let place = place as usize;
            let before = rated.all[history.start..place].iter().rev();
            let after = &rated.all[place + 1..history.end];
            let mut link = |(other, weight): (&RatedItem, &f32)| {
                accumulator.add(other.item(), weight * if other.is_liked() { 1.0 } else { NOT_LIKED_WEIGHT });
            };
            before.zip(&closeness).for_each(&mut link);
            after.iter().zip(&closeness).for_each(&mut link);
        }
        let source_scale = (count(item) + SOURCE_DAMPING_OFFSET).powf(-SOURCE_DAMPING_POWER);
        let best = Vec::from_iter(
            scales
                .iter()
                .map(|scales| accumulator.best(keep, |other, sum| sum * source_scale * scales[other as usize])),
        );
        accumulator.clear();
        best
    };
    let lists: Vec<_> = (0..items as u32).into_par_iter().map_init(|| SparseAccumulator::new(items), nearest).collect();
    (0..dampings.len()).map(|index| lists.iter().map(|by_damping| &by_damping[index]).collect()).collect()
}
