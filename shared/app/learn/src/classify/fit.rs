//! Takes encoded rows and gives the weights, found by L-BFGS. The objective is scikit-learn's with `C = 1`: the log
//! loss summed over the rows, plus half the sum of the squared weights, without the intercepts.

use lbfgs::Lbfgs;
use lbfgs::vec_ops::{inner_product, norm2};

use super::encoding::Terms;

const MAX_ITERATIONS: usize = 1000;
const HISTORY_SIZE: usize = 10;
/// The fit ends when the gradient's norm is at most this much for each row.
const GRADIENT_TOLERANCE: f64 = 1e-7;
/// A step is halved until it gains this share of what its slope promises (Armijo's rule).
const SUFFICIENT_DECREASE: f64 = 1e-4;
const MAX_HALVINGS: i32 = 60;

/// A matrix with a row for each term, a last row for the intercept, and a column for each class: the weight of a term
/// for a class is `values[term * classes + class]`.
#[derive(Debug)]
pub(super) struct Weights {
    pub classes: usize,
    pub values: Vec<f64>,
}

/// The objective's loss and gradient at some weights.
struct Objective {
    weights: Vec<f64>,
    loss: f64,
    gradient: Vec<f64>,
}

/// Each row comes with the index of its class. `terms` and `classes` say how many there are of each. The objective is
/// convex, so once no step lowers it, the weights are the best.
pub(super) fn fit(rows: &[(Terms, usize)], terms: usize, classes: usize) -> Weights {
    let mut current = Objective::at(vec![0.0; (terms + 1) * classes], rows, classes);
    let mut curvature = Lbfgs::new(current.weights.len(), HISTORY_SIZE);
    for _ in 0..MAX_ITERATIONS {
        if norm2(&current.gradient) <= GRADIENT_TOLERANCE * rows.len() as f64 {
            break;
        }
        let mut ascent = current.gradient.clone();
        curvature.update_hessian(&current.gradient, &current.weights);
        curvature.apply_hessian(&mut ascent);
        let step = |length: f64| {
            let weights = current.weights.iter().zip(&ascent).map(|(weight, up)| weight - length * up).collect();
            let target_loss = current.loss - SUFFICIENT_DECREASE * length * inner_product(&current.gradient, &ascent);
            let candidate = Objective::at(weights, rows, classes);
            (candidate.loss < target_loss).then_some(candidate)
        };
        let mut lengths = (0..MAX_HALVINGS).map(|halvings| 0.5_f64.powi(halvings));
        let Some(next) = lengths.find_map(step) else { break };
        current = next;
    }
    Weights { classes, values: current.weights }
}

impl Weights {
    /// The term's weight for each class.
    pub fn of(&self, term: usize) -> &[f64] {
        &self.values[term * self.classes..][..self.classes]
    }

    pub fn probabilities(&self, terms: &Terms) -> Vec<f64> {
        let mut probabilities = vec![0.0; self.classes];
        softmax(&self.values, terms, &mut probabilities);
        probabilities
    }
}

/// Writes the probability of each class for one row into `probabilities`.
fn softmax(weights: &[f64], terms: &Terms, probabilities: &mut [f64]) {
    let classes = probabilities.len();
    // Each score starts from its class's intercept.
    probabilities.copy_from_slice(&weights[weights.len() - classes..]);
    for (term, value) in terms {
        // An absurdly large input must not make a score infinite. No scaled training value comes near this limit.
        let value = value.clamp(-1e100, 1e100);
        probabilities.iter_mut().zip(&weights[term * classes..]).for_each(|(score, weight)| *score += weight * value);
    }
    // Subtracting the greatest score keeps `exp` from overflowing, and changes no probability.
    let max = probabilities.iter().copied().fold(f64::MIN, f64::max);
    probabilities.iter_mut().for_each(|score| *score = (*score - max).exp());
    let total: f64 = probabilities.iter().sum();
    probabilities.iter_mut().for_each(|probability| *probability /= total);
}

impl Objective {
    fn at(weights: Vec<f64>, rows: &[(Terms, usize)], classes: usize) -> Self {
        // For two classes scikit-learn has one weight for each term. Here each class has half of that weight, so the
        // penalty is doubled to give the same model.
        let penalty = if classes == 2 { 2.0 } else { 1.0 };
        let intercept = weights.len() / classes - 1;
        let mut gradient = Vec::from_iter(weights.iter().map(|weight| penalty * weight));
        gradient[intercept * classes..].fill(0.0);
        let mut loss = inner_product(&gradient, &weights) / 2.0;
        let mut errors = vec![0.0; classes];
        for (terms, class) in rows {
            softmax(&weights, terms, &mut errors);
            loss -= errors[*class].max(f64::MIN_POSITIVE).ln();
            // The slope of the log loss in a class's score is its probability, less one for the true class.
            errors[*class] -= 1.0;
            for (term, value) in terms.iter().chain([&(intercept, 1.0)]) {
                for (slope, error) in gradient[term * classes..].iter_mut().zip(&errors) {
                    *slope += error * value;
                }
            }
        }
        Self { weights, loss, gradient }
    }
}
