//! Takes predicted probabilities with the true classes, and gives accuracy, AUC and the confusion matrix.

/// For each row: the probability of each class, and the true one.
pub(super) struct TestOutcomes {
    pub rows: Vec<(Vec<f64>, usize)>,
    pub classes: usize,
}

/// The index of the greatest value. The first wins a tie.
pub(super) fn argmax(probabilities: &[f64]) -> usize {
    (0..probabilities.len())
        .rev()
        .max_by(|one, other| probabilities[*one].total_cmp(&probabilities[*other]))
        .unwrap_or(0)
}

impl TestOutcomes {
    pub fn accuracy(&self) -> f64 {
        self.share(|probabilities, class| argmax(probabilities) == class)
    }

    /// The fraction of the rows for which `holds` is true.
    pub fn share(&self, holds: impl Fn(&[f64], usize) -> bool) -> f64 {
        self.rows.iter().filter(|(probabilities, class)| holds(probabilities, *class)).count() as f64
            / self.rows.len() as f64
    }

    /// The number of rows by true class, and then by predicted class.
    pub fn confusion(&self) -> Vec<Vec<usize>> {
        let mut counts = vec![vec![0; self.classes]; self.classes];
        for (probabilities, class) in &self.rows {
            counts[*class][argmax(probabilities)] += 1;
        }
        counts
    }

    /// The mean AUC over the classes, each against the rest. NaN if the rows have only one class.
    pub fn auc(&self) -> f64 {
        let by_class = Vec::from_iter((0..self.classes).map(|class| self.auc_of(class)).filter(|auc| auc.is_finite()));
        by_class.iter().sum::<f64>() / by_class.len() as f64
    }

    /// The chance that a row of the class gets a higher probability than a row of another. A tie counts half.
    fn auc_of(&self, class: usize) -> f64 {
        let mut ranked =
            Vec::from_iter(self.rows.iter().map(|(probabilities, actual)| (probabilities[class], *actual == class)));
        ranked.sort_by(|one, other| one.0.total_cmp(&other.0));
        let mut positives = 0.0;
        let mut negatives = 0.0;
        let mut wins = 0.0;
        for tied in ranked.chunk_by(|one, next| one.0 == next.0) {
            let tied_positives = tied.iter().filter(|(_, is_positive)| *is_positive).count() as f64;
            let tied_negatives = tied.len() as f64 - tied_positives;
            wins += tied_positives * (negatives + tied_negatives / 2.0);
            positives += tied_positives;
            negatives += tied_negatives;
        }
        wins / (positives * negatives)
    }
}
