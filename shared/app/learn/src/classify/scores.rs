//! How well probabilities fit the true classes.

/// For each row: the probability of each class, and the true one.
pub(super) struct Outcomes {
    pub rows: Vec<(Vec<f64>, usize)>,
    pub classes: usize,
}

pub(super) fn likeliest(chances: &[f64]) -> usize {
    (0..chances.len()).rev().max_by(|one, other| chances[*one].total_cmp(&chances[*other])).unwrap_or(0)
}

impl Outcomes {
    pub fn accuracy(&self) -> f64 {
        self.share(|chances, class| likeliest(chances) == class)
    }

    pub fn share(&self, holds: impl Fn(&[f64], usize) -> bool) -> f64 {
        self.rows.iter().filter(|(chances, class)| holds(chances, *class)).count() as f64 / self.rows.len() as f64
    }

    /// The number of rows by true class, and then by predicted class.
    pub fn confusion(&self) -> Vec<Vec<usize>> {
        let mut counts = vec![vec![0; self.classes]; self.classes];
        self.rows.iter().for_each(|(chances, class)| counts[*class][likeliest(chances)] += 1);
        counts
    }

    /// The mean over the classes, each against the rest. NaN if the rows have only one.
    pub fn auc(&self) -> f64 {
        let each = Vec::from_iter((0..self.classes).map(|class| self.auc_of(class)).filter(|auc| auc.is_finite()));
        each.iter().sum::<f64>() / each.len() as f64
    }

    /// The chance that a row of the class gets a higher probability than a row of another. A tie counts half.
    fn auc_of(&self, class: usize) -> f64 {
        let mut ranked = Vec::from_iter(self.rows.iter().map(|(chances, own)| (chances[class], *own == class)));
        ranked.sort_by(|one, other| one.0.total_cmp(&other.0));
        let (mut inside, mut outside, mut wins) = (0.0, 0.0, 0.0);
        for tied in ranked.chunk_by(|one, next| one.0 == next.0) {
            let own = tied.iter().filter(|(_, is_own)| *is_own).count() as f64;
            let others = tied.len() as f64 - own;
            wins += own * (outside + others / 2.0);
            (inside, outside) = (inside + own, outside + others);
        }
        wins / (inside * outside)
    }
}
