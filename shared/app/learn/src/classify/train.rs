//! Takes labelled rows and gives a trained classifier with its scores.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use arrow::array::{AsArray, RecordBatch};
use serde_json::json;
use tidemark_config::{Classify, Split};
use tidemark_types::{Type, counted};

use super::Classifier;
use super::encoding::{self, Encoding, Feature, FeatureKind, Row, Terms};
use super::fit::fit;
use super::scores::{TestOutcomes, argmax};
use crate::{LearnError, TrainingSummary, column, seeded_hash};

const MIN_ROWS: usize = 10;
const MAX_CLASSES: usize = 100;
const FEATURES_SHOWN: usize = 10;
/// A feature that reaches this AUC alone probably leaks the label, as `refund_date` would for `is_refunded`.
const LEAKAGE_AUC: f64 = 0.99;
const LEAKAGE_CHECK_ROWS: usize = 20_000;

/// Collects the rows to learn from.
pub struct Examples {
    spec: Classify,
    features: Vec<Feature>,
    all: Vec<Example>,
    /// How often each content hash has occurred, so that equal rows get different shuffle keys.
    repeats: HashMap<u64, u64>,
    /// How many rows were left out for having no label.
    unlabelled: usize,
}

struct Example {
    /// A hash of the row and the seed. Sorting by it shuffles the rows in the same way, whatever order they came in.
    shuffle_key: u64,
    label: String,
    /// Whether the split's column, if there is one, puts the row in the test part.
    is_test: bool,
    row: Row,
}

/// Rows as terms, each with the index of its class.
type Encoded = Vec<(Terms, usize)>;

#[derive(Clone, Copy)]
struct ClassCounts {
    /// The classes of the training part.
    trained: usize,
    /// The trained classes, and those that only the test part has.
    all: usize,
}

impl Examples {
    pub fn new(spec: &Classify) -> Self {
        let number = |name: &String| Feature { name: name.clone(), kind: FeatureKind::Number };
        let kind = |ty| if ty == Type::List { FeatureKind::List } else { FeatureKind::Category };
        let categories =
            spec.categories.iter().map(|column| Feature { name: column.name.clone(), kind: kind(column.ty) });
        let features = spec.numbers.iter().map(number).chain(categories).collect();
        Self { spec: spec.clone(), features, all: Vec::new(), repeats: HashMap::new(), unlabelled: 0 }
    }

    pub fn add(&mut self, rows: &RecordBatch) -> Result<(), LearnError> {
        let test_column = if let Split::Column(name) = &self.spec.split { Some(name.as_str()) } else { None };
        let labels = column(rows, Some(&self.spec.label), Type::Text)?;
        let test_flags = column(rows, test_column, Type::Bool)?;
        let targets = labels.as_string::<i32>().iter().zip(test_flags.as_boolean());
        for (row, (label, test_flag)) in encoding::read(&self.features, rows)?.into_iter().zip(targets) {
            let Some(label) = label else {
                self.unlabelled += 1;
                continue;
            };
            let content = seeded_hash(self.spec.seed, json!([label, test_flag, row]).to_string().as_bytes());
            let repeat = self.repeats.entry(content).and_modify(|count| *count += 1).or_default();
            let shuffle_key = seeded_hash(content, &repeat.to_le_bytes());
            self.all.push(Example { shuffle_key, label: label.to_owned(), is_test: test_flag == Some(true), row });
        }
        Ok(())
    }

    /// Scaling, categories and weights all come from the training part alone, and the scores from the rest.
    pub fn train(mut self) -> Result<(Classifier, TrainingSummary), LearnError> {
        self.all.sort_by_key(|example| example.shuffle_key);
        let (test, training) = self.split()?;
        let classes = self.classes(&training)?;
        let training_rows = Vec::from_iter(training.iter().map(|example| &example.row));
        let encoding = Encoding::fit(&self.features, &training_rows);
        // A class that only the test part has comes last, and is never predicted.
        let test_labels = test.iter().map(|example| &example.label);
        let test_only = BTreeSet::from_iter(test_labels.filter(|label| !classes.contains(label)).cloned());
        let mut all_classes = classes.clone();
        all_classes.extend(test_only);
        let index = HashMap::<_, _>::from_iter(all_classes.iter().zip(0..));
        let encode = |examples: &[&Example]| -> Encoded {
            examples.iter().map(|example| (encoding.encode(&example.row), index[&example.label])).collect()
        };
        let training = encode(&training);
        let test = encode(&test);

        let class_counts = ClassCounts { trained: classes.len(), all: all_classes.len() };
        let (weights, outcomes) = fit_and_test(&training, &test, encoding.terms, class_counts);
        // The number of training rows in each class. The baseline always predicts the largest.
        let mut sizes = vec![0.0; classes.len()];
        for (_, class) in &training {
            sizes[*class] += 1.0;
        }
        let mut summary = TrainingSummary::new(
            "logistic",
            [
                ("auc", outcomes.auc()),
                ("accuracy", outcomes.accuracy()),
                ("baseline_accuracy", outcomes.share(|_, class| class == argmax(&sizes))),
                ("training_rows", training.len() as f64),
                ("test_rows", test.len() as f64),
            ],
        );
        summary.warnings = self.leakage_warnings(&encoding, &training, &test, class_counts);
        let classifier = Classifier { classes, encoding, weights };
        summary.add_detail("label", &self.spec.label);
        summary.add_detail("rows_without_label", self.unlabelled);
        summary.add_detail("classes", &all_classes);
        summary.add_detail("confusion_matrix", outcomes.confusion());
        summary.add_detail("strongest_features", strongest_features(&classifier));
        Ok((classifier, summary))
    }

    /// Returns the test part and the training part.
    fn split(&self) -> Result<(Vec<&Example>, Vec<&Example>), LearnError> {
        let require_rows = |rows: usize, what: &str, needed| {
            let found = format!("{} {what}", counted(rows as i64, "row"));
            if rows < needed { Err(LearnError::TooFewRows { found, needed }) } else { Ok(()) }
        };
        require_rows(self.all.len(), &format!("with a value in `{}`", self.spec.label), MIN_ROWS)?;
        // Called only for its errors: if all the rows have one class, the message should say so, and not blame the
        // training part.
        self.classes(&Vec::from_iter(&self.all))?;
        let (test, training): (Vec<_>, Vec<_>) = match self.spec.split {
            Split::Column(_) => self.all.iter().partition(|example| example.is_test),
            Split::Share(share) => {
                let (test, training) = self.all.split_at((self.all.len() as f64 * share).ceil() as usize);
                (test.iter().collect(), training.iter().collect())
            }
        };
        require_rows(test.len(), "in the test part", 1)?;
        require_rows(training.len(), "in the training part", 2)?;
        Ok((test, training))
    }

    /// The distinct labels, sorted. Fails if there is only one, or too many.
    fn classes(&self, examples: &[&Example]) -> Result<Vec<String>, LearnError> {
        let classes = BTreeSet::from_iter(examples.iter().map(|example| &example.label));
        let label = self.spec.label.clone();
        let part = if examples.len() == self.all.len() { "the rows" } else { "the training part" };
        match classes.first() {
            Some(class) if classes.len() == 1 => Err(LearnError::OneClass { label, part, class: (*class).clone() }),
            _ if classes.len() > MAX_CLASSES => Err(LearnError::TooManyClasses { label, most: MAX_CLASSES }),
            _ => Ok(classes.into_iter().cloned().collect()),
        }
    }

    /// Fits a model on each feature alone, and warns of the features that give the label away.
    fn leakage_warnings(
        &self,
        encoding: &Encoding,
        training: &Encoded,
        test: &Encoded,
        classes: ClassCounts,
    ) -> Vec<String> {
        let mut warnings = Vec::new();
        for (feature, encoder) in self.features.iter().zip(&encoding.encoders) {
            let terms = encoder.terms();
            let range = terms.first().map_or(0..0, |(first, _)| *first..first + terms.len());
            let training = with_only_terms(training, &range);
            let test = with_only_terms(test, &range);
            let (_, outcomes) = fit_and_test(&training, &test, range.len(), classes);
            let auc = outcomes.auc();
            if auc >= LEAKAGE_AUC {
                let name = &feature.name;
                let label = &self.spec.label;
                warnings.push(format!("`{name}` alone gives `{label}` away, with an AUC of {auc:.4}"));
            }
        }
        warnings
    }
}

/// The first [`LEAKAGE_CHECK_ROWS`] rows, each with only its terms in `range`, which are renumbered from zero.
fn with_only_terms(rows: &Encoded, range: &Range<usize>) -> Encoded {
    let mut narrowed = Vec::new();
    for (terms, class) in rows.iter().take(LEAKAGE_CHECK_ROWS) {
        let in_range = terms.iter().filter(|(term, _)| range.contains(term));
        let terms: Terms = in_range.map(|(term, value)| (term - range.start, *value)).collect();
        narrowed.push((terms, *class));
    }
    narrowed
}

/// Fits weights on the training part, and predicts the test part with them.
fn fit_and_test(
    training: &Encoded,
    test: &Encoded,
    terms: usize,
    classes: ClassCounts,
) -> (super::Weights, TestOutcomes) {
    let weights = fit(training, terms, classes.trained);
    let outcome = |(terms, class): &(Terms, usize)| {
        let mut probabilities = weights.probabilities(terms);
        probabilities.resize(classes.all, 0.0);
        (probabilities, *class)
    };
    let rows = test.iter().map(outcome).collect();
    (weights, TestOutcomes { rows, classes: classes.all })
}

/// The terms with the greatest weights. The weight reported for a term is the gap between its highest and its lowest
/// weight over the classes. That is how far having the category, or a number that is one standard deviation higher,
/// shifts the log odds between those two classes.
fn strongest_features(classifier: &Classifier) -> Vec<serde_json::Value> {
    let Classifier { classes, encoding, weights } = classifier;
    let mut all = Vec::new();
    for (feature, encoder) in encoding.features.iter().zip(&encoding.encoders) {
        for (term, value) in encoder.terms() {
            let by_class = weights.of(term);
            let best = argmax(by_class);
            let weight = by_class[best] - by_class.iter().copied().fold(f64::MAX, f64::min);
            all.push((
                weight,
                json!({"feature": feature.name, "value": value, "favours": classes[best], "weight": weight}),
            ));
        }
    }
    all.sort_by(|one, other| other.0.total_cmp(&one.0));
    all.into_iter().take(FEATURES_SHOWN).map(|(_, feature)| feature).collect()
}
