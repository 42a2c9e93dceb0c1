//! Finding the weights, by L-BFGS. The objective is scikit-learn's with `C = 1`: the log loss summed over the rows, plus
//! half the sum of the squared weights, without the intercepts.

use lbfgs::Lbfgs;
use lbfgs::vec_ops::{inner_product, norm2};

use super::encoding::Terms;

const MAX_ITERATIONS: usize = 1000;
const REMEMBERED_STEPS: usize = 10;
/// For each row.
const GRADIENT_TOLERANCE: f64 = 1e-7;
/// A step is halved until it gains this share of what its slope promises (Armijo's rule).
const ENOUGH_GAIN: f64 = 1e-4;
const MAX_HALVINGS: i32 = 60;

/// A weight for each class, for each term in turn and then for the intercept.
#[derive(Debug)]
pub(super) struct Weights {
    pub classes: usize,
    pub values: Vec<f64>,
}

/// The objective at some weights.
struct Point {
    weights: Vec<f64>,
    loss: f64,
    slopes: Vec<f64>,
}

/// Each row comes with the index of its class. The objective is convex, so where no step gains, it is at its least.
pub(super) fn fit(rows: &[(Terms, usize)], terms: usize, classes: usize) -> Weights {
    let mut here = Point::at(vec![0.0; (terms + 1) * classes], rows, classes);
    let mut curvature = Lbfgs::new(here.weights.len(), REMEMBERED_STEPS);
    for _ in 0..MAX_ITERATIONS {
        if norm2(&here.slopes) <= GRADIENT_TOLERANCE * rows.len() as f64 {
            break;
        }
        let mut uphill = here.slopes.clone();
        curvature.update_hessian(&here.slopes, &here.weights);
        curvature.apply_hessian(&mut uphill);
        let step = |length: f64| {
            let weights = here.weights.iter().zip(&uphill).map(|(weight, up)| weight - length * up).collect();
            let enough = here.loss - ENOUGH_GAIN * length * inner_product(&here.slopes, &uphill);
            Some(Point::at(weights, rows, classes)).filter(|there| there.loss < enough)
        };
        let Some(there) = (0..MAX_HALVINGS).map(|halvings| 0.5_f64.powi(halvings)).find_map(step) else { break };
        here = there;
    }
    Weights { classes, values: here.weights }
}

impl Weights {
    pub fn of(&self, term: usize) -> &[f64] {
        &self.values[term * self.classes..][..self.classes]
    }

    pub fn probabilities(&self, terms: &Terms) -> Vec<f64> {
        let mut chances = vec![0.0; self.classes];
        softmax(&self.values, terms, &mut chances);
        chances
    }
}

fn softmax(weights: &[f64], terms: &Terms, chances: &mut [f64]) {
    let classes = chances.len();
    chances.copy_from_slice(&weights[weights.len() - classes..]);
    for (term, value) in terms {
        // Far beyond anything that training has seen, and short of overflow.
        let value = value.clamp(-1e100, 1e100);
        chances.iter_mut().zip(&weights[term * classes..]).for_each(|(score, weight)| *score += weight * value);
    }
    let most = chances.iter().copied().fold(f64::MIN, f64::max);
    chances.iter_mut().for_each(|score| *score = (*score - most).exp());
    let total: f64 = chances.iter().sum();
    chances.iter_mut().for_each(|chance| *chance /= total);
}

impl Point {
    fn at(weights: Vec<f64>, rows: &[(Terms, usize)], classes: usize) -> Self {
        // Two classes share one weight in the usual form. Here each has half of it, so the squares count twice.
        let (penalty, intercept) = (if classes == 2 { 2.0 } else { 1.0 }, weights.len() / classes - 1);
        let mut slopes = Vec::from_iter(weights.iter().map(|weight| penalty * weight));
        slopes[intercept * classes..].fill(0.0);
        let (mut loss, mut errors) = (inner_product(&slopes, &weights) / 2.0, vec![0.0; classes]);
        for (terms, class) in rows {
            softmax(&weights, terms, &mut errors);
            loss -= errors[*class].max(f64::MIN_POSITIVE).ln();
            errors[*class] -= 1.0;
            for (term, value) in terms.iter().chain([&(intercept, 1.0)]) {
                slopes[term * classes..].iter_mut().zip(&errors).for_each(|(slope, error)| *slope += error * value);
            }
        }
        Self { weights, loss, slopes }
    }
}
