//! From ratings to a recommender and its scores.

use tidemark_config::Filtering;
use tidemark_types::counted;

use super::evaluate::Trial;
use super::fit::{Fitted, Links, Sequence, cosine_neighbours, raters, sequence_neighbours};
use super::lists::Lists;
use super::ratings::{Histories, Rated};
use super::{Ratings, Recommender};
use crate::{LearnError, Summary};

const LEAST_RATINGS: usize = 2;
/// What `sequence` chooses among. The first of each wins a tie.
const WINDOWS: [usize; 2] = [20, 60];
const DAMPINGS: [f32; 3] = [0.2, 0.0, 0.45];
const RECENCIES: [f32; 3] = [2.0, 10.0, 1000.0];

/// A method with all its settings.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) struct Settings {
    pub neighbours: usize,
    #[serde(flatten)]
    pub sequence: Option<Sequence>,
}

impl Ratings {
    /// The scores are those of a model that knew only the start of each history. The one that is returned knows it all.
    pub fn train(self) -> Result<(Recommender, Summary), LearnError> {
        let (spec, Histories { users, items, rated }) = (self.spec.clone(), self.into_histories());
        if rated.all.len() < LEAST_RATINGS {
            let found = format!(
                "{} with a `{}` and a `{}`",
                counted(rated.all.len() as i64, "row"),
                spec.user.name,
                spec.item.name
            );
            return Err(LearnError::TooFewRows { found, needed: LEAST_RATINGS });
        }
        let (trial, neighbours) = (Trial::new(&rated, items.len(), spec.seed), spec.neighbours);
        // The choice sees only the training part, of which it holds back the end in turn.
        let sequence = (spec.filtering == Filtering::Sequence)
            .then(|| choose(&Trial::new(&trial.known, items.len(), spec.seed), items.len(), neighbours));
        let fit = |rated: &Lists<Rated>, seen: &Lists<u32>| {
            let links = match (sequence, spec.filtering) {
                (Some(Sequence { window, damping, recency }), _) => Links::Items {
                    neighbours: sequence_neighbours(rated, items.len(), neighbours, window, &[damping]).remove(0),
                    recency: Some(recency),
                },
                (None, Filtering::Users) => Links::Users { raters: raters(seen, items.len()), peers: neighbours },
                (None, _) => {
                    Links::Items { neighbours: cosine_neighbours(seen, items.len(), neighbours), recency: None }
                }
            };
            Fitted::new(seen, items.len(), links)
        };
        let own = trial.score(&fit(&trial.known, &trial.seen));
        let baseline = trial.score(&Fitted::new(&trial.seen, items.len(), Links::None));
        let mut summary = Summary::new(
            spec.filtering.as_str(),
            [
                ("precision_at_10", own.precision),
                ("ndcg_at_10", own.ndcg),
                ("baseline_precision_at_10", baseline.precision),
                ("baseline_ndcg_at_10", baseline.ndcg),
                ("test_users", trial.users() as f64),
                ("ratings", rated.all.len() as f64),
            ],
        );
        if trial.users() == 0 {
            summary.warnings.push("it has no scores, because nobody liked any of their last ratings".to_owned());
        } else if own.ndcg < baseline.ndcg {
            summary.warnings.push("it does worse than a list of the most rated items".to_owned());
        }
        drop(trial);
        let (seen, is_numbered) = (rated.map(Rated::item), spec.item.ty.is_numeric());
        summary.note("settings", Settings { neighbours, sequence });
        summary.note("item_type", spec.item.ty);
        let fitted = fit(&rated, &seen);
        Ok((Recommender::new(users, items, is_numbered, seen, fitted), summary))
    }
}

fn choose(validation: &Trial, items: usize, keep: usize) -> Sequence {
    let mut best = (f64::MIN, Sequence { window: WINDOWS[0], damping: DAMPINGS[0], recency: RECENCIES[0] });
    let mut fitted = Fitted::new(&validation.seen, items, Links::None);
    for window in WINDOWS {
        for (damping, neighbours) in
            DAMPINGS.into_iter().zip(sequence_neighbours(&validation.known, items, keep, window, &DAMPINGS))
        {
            for recency in RECENCIES {
                fitted.links = Links::Items { neighbours: neighbours.clone(), recency: Some(recency) };
                let ndcg = validation.score(&fitted).ndcg;
                if ndcg > best.0 {
                    best = (ndcg, Sequence { window, damping, recency });
                }
            }
        }
    }
    best.1
}
