//! Takes ratings and gives a trained recommender with its scores.

use tidemark_config::Filtering;
use tidemark_types::counted;

use super::evaluate::Holdout;
use super::fit::{FittedModel, Links, SequenceSettings, cosine_neighbours, raters, sequence_neighbours};
use super::lists::Lists;
use super::ratings::{Histories, RatedItem};
use super::{Ratings, Recommender};
use crate::{LearnError, TrainingSummary};

const MIN_RATINGS: usize = 2;
/// The values that the method `sequence` tries for its [`SequenceSettings`], in every combination. Of combinations that
/// score the same, the earlier wins.
const WINDOWS: [usize; 2] = [20, 60];
const DAMPINGS: [f32; 3] = [0.2, 0.0, 0.45];
const RECENCIES: [f32; 3] = [2.0, 10.0, 1000.0];

/// A method with all its settings.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) struct Settings {
    /// How many neighbours each item keeps, or how many peers each user has.
    pub neighbours: usize,
    #[serde(flatten)]
    pub sequence: Option<SequenceSettings>,
}

impl Ratings {
    /// The scores are those of a model that knew only the start of each history. The returned model knows all of it.
    pub fn train(self) -> Result<(Recommender, TrainingSummary), LearnError> {
        let spec = self.spec.clone();
        let Histories { users, items, rated } = self.into_histories();
        if rated.all.len() < MIN_RATINGS {
            let found = format!(
                "{} with a `{}` and a `{}`",
                counted(rated.all.len() as i64, "row"),
                spec.user.name,
                spec.item.name
            );
            return Err(LearnError::TooFewRows { found, needed: MIN_RATINGS });
        }
        let holdout = Holdout::new(&rated, items.len(), spec.seed);
        let neighbours = spec.neighbours;
        // The settings must not be chosen on the test part, so the training part is cut in two again for the search.
        let sequence = (spec.filtering == Filtering::Sequence).then(|| {
            let validation = Holdout::new(&holdout.known, items.len(), spec.seed);
            grid_search(&validation, items.len(), neighbours)
        });
        let fit = |rated: &Lists<RatedItem>, seen: &Lists<u32>| {
            let links = match (sequence, spec.filtering) {
                (Some(SequenceSettings { window, damping, recency }), _) => Links::Items {
                    neighbours: sequence_neighbours(rated, items.len(), neighbours, window, &[damping]).remove(0),
                    recency: Some(recency),
                },
                (None, Filtering::Users) => Links::Users { raters: raters(seen, items.len()), peers: neighbours },
                (None, _) => {
                    Links::Items { neighbours: cosine_neighbours(seen, items.len(), neighbours), recency: None }
                }
            };
            FittedModel::new(seen, items.len(), links)
        };
        let scores = holdout.score(&fit(&holdout.known, &holdout.seen));
        let baseline = holdout.score(&FittedModel::new(&holdout.seen, items.len(), Links::None));
        let mut summary = TrainingSummary::new(
            spec.filtering.as_str(),
            [
                ("precision_at_10", scores.precision),
                ("ndcg_at_10", scores.ndcg),
                ("baseline_precision_at_10", baseline.precision),
                ("baseline_ndcg_at_10", baseline.ndcg),
                ("test_users", holdout.users() as f64),
                ("ratings", rated.all.len() as f64),
            ],
        );
        if holdout.users() == 0 {
            summary.warnings.push("it has no scores, because nobody liked any of their last ratings".to_owned());
        } else if scores.ndcg < baseline.ndcg {
            summary.warnings.push("it does worse than a list of the most rated items".to_owned());
        }
        drop(holdout);
        let seen = rated.map(RatedItem::item);
        let is_numbered = spec.item.ty.is_numeric();
        summary.add_detail("settings", Settings { neighbours, sequence });
        summary.add_detail("item_type", spec.item.ty);
        let fitted = fit(&rated, &seen);
        Ok((Recommender::new(users, items, is_numbered, seen, fitted), summary))
    }
}

/// The settings with the best NDCG on `validation`.
fn grid_search(validation: &Holdout, items: usize, keep: usize) -> SequenceSettings {
    let mut best = SequenceSettings { window: WINDOWS[0], damping: DAMPINGS[0], recency: RECENCIES[0] };
    let mut best_ndcg = f64::MIN;
    let mut fitted = FittedModel::new(&validation.seen, items, Links::None);
    for window in WINDOWS {
        let by_damping = sequence_neighbours(&validation.known, items, keep, window, &DAMPINGS);
        for (damping, neighbours) in DAMPINGS.into_iter().zip(by_damping) {
            for recency in RECENCIES {
                fitted.links = Links::Items { neighbours: neighbours.clone(), recency: Some(recency) };
                let ndcg = validation.score(&fitted).ndcg;
                if ndcg > best_ndcg {
                    best_ndcg = ndcg;
                    best = SequenceSettings { window, damping, recency };
                }
            }
        }
    }
    best
}
