//! From labelled rows to a classifier and its scores.

use std::collections::{BTreeSet, HashMap};

use arrow::array::{AsArray, RecordBatch};
use serde_json::json;
use tidemark_config::{Classify, Split};
use tidemark_types::{Type, counted};

use super::Classifier;
use super::encoding::{self, Encoding, Feature, Kind, Row, Terms};
use super::fit::fit;
use super::scores::{Outcomes, likeliest};
use crate::{LearnError, Summary, column, shuffled};

const LEAST_ROWS: usize = 10;
const MAX_CLASSES: usize = 100;
const FEATURES_SHOWN: usize = 10;
/// A feature that reaches this AUC alone is more likely a form of the label than a cause of it.
const GIVES_AWAY: f64 = 0.99;
const ROWS_TO_TRY_A_FEATURE: usize = 20_000;

/// The rows to learn from, as they are gathered.
pub struct Examples {
    spec: Classify,
    features: Vec<Feature>,
    all: Vec<Example>,
    /// How often each content has come, so that equal rows get different places.
    repeats: HashMap<u64, u64>,
    unlabelled: usize,
}

struct Example {
    place: u64,
    label: String,
    is_marked: bool,
    row: Row,
}

/// Rows as terms, each with the index of its class.
type Encoded = Vec<(Terms, usize)>;

impl Examples {
    pub fn new(spec: &Classify) -> Self {
        let number = |name: &String| Feature { name: name.clone(), kind: Kind::Number };
        let kind = |ty| if ty == Type::List { Kind::List } else { Kind::Category };
        let categories = spec.categories.iter().map(|it| Feature { name: it.name.clone(), kind: kind(it.ty) });
        let features = spec.numbers.iter().map(number).chain(categories).collect();
        Self { spec: spec.clone(), features, all: Vec::new(), repeats: HashMap::new(), unlabelled: 0 }
    }

    pub fn add(&mut self, rows: &RecordBatch) -> Result<(), LearnError> {
        let mark = if let Split::Column(name) = &self.spec.split { Some(name.as_str()) } else { None };
        let (labels, marks) = (column(rows, Some(&self.spec.label), Type::Text)?, column(rows, mark, Type::Bool)?);
        let known = labels.as_string::<i32>().iter().zip(marks.as_boolean());
        for (row, (label, mark)) in encoding::read(&self.features, rows)?.into_iter().zip(known) {
            let Some(label) = label else {
                self.unlabelled += 1;
                continue;
            };
            let content = shuffled(self.spec.seed, json!([label, mark, row]).to_string().as_bytes());
            let repeat = self.repeats.entry(content).and_modify(|count| *count += 1).or_default();
            let place = shuffled(content, &repeat.to_le_bytes());
            self.all.push(Example { place, label: label.to_owned(), is_marked: mark == Some(true), row });
        }
        Ok(())
    }

    /// Scaling, categories and weights all come from the training part alone, and the scores from the rest.
    pub fn train(mut self) -> Result<(Classifier, Summary), LearnError> {
        self.all.sort_by_key(|example| example.place);
        let (test, training) = self.split()?;
        let classes = self.classes(&training)?;
        let encoding = Encoding::fit(&self.features, &Vec::from_iter(training.iter().map(|it| &it.row)));
        // A class that only the test part has comes last, and is never predicted.
        let mut all_classes = classes.clone();
        all_classes
            .extend(BTreeSet::from_iter(test.iter().map(|it| &it.label).filter(|it| !classes.contains(it)).cloned()));
        let index = HashMap::<_, _>::from_iter(all_classes.iter().zip(0..));
        let [training, test]: [Encoded; 2] =
            [training, test].map(|part| part.iter().map(|it| (encoding.encode(&it.row), index[&it.label])).collect());

        let (weights, outcomes) = trial([&training, &test], encoding.terms, [classes.len(), all_classes.len()]);
        let mut sizes = vec![0.0; classes.len()];
        training.iter().for_each(|(_, class)| sizes[*class] += 1.0);
        let mut summary = Summary::new(
            "logistic",
            [
                ("auc", outcomes.auc()),
                ("accuracy", outcomes.accuracy()),
                ("baseline_accuracy", outcomes.share(|_, class| class == likeliest(&sizes))),
                ("training_rows", training.len() as f64),
                ("test_rows", test.len() as f64),
            ],
        );
        summary.warnings = self.leaks(&encoding, [&training, &test], [classes.len(), all_classes.len()]);
        let classifier = Classifier { classes, encoding, weights };
        summary.note("label", &self.spec.label);
        summary.note("rows_without_label", self.unlabelled);
        summary.note("classes", &all_classes);
        summary.note("confusion_matrix", outcomes.confusion());
        summary.note("strongest_features", strongest(&classifier));
        Ok((classifier, summary))
    }

    /// The test part, and the training part.
    fn split(&self) -> Result<(Vec<&Example>, Vec<&Example>), LearnError> {
        let too_few = |rows: usize, what: &str, needed| {
            let found = format!("{} {what}", counted(rows as i64, "row"));
            if rows < needed { Err(LearnError::TooFewRows { found, needed }) } else { Ok(()) }
        };
        too_few(self.all.len(), &format!("with a value in `{}`", self.spec.label), LEAST_ROWS)?;
        self.classes(&Vec::from_iter(&self.all))?;
        let (test, training): (Vec<_>, Vec<_>) = match self.spec.split {
            Split::Column(_) => self.all.iter().partition(|example| example.is_marked),
            Split::Share(share) => {
                let (test, training) = self.all.split_at((self.all.len() as f64 * share).ceil() as usize);
                (test.iter().collect(), training.iter().collect())
            }
        };
        too_few(test.len(), "in the test part", 1)?;
        too_few(training.len(), "in the training part", 2).map(|()| (test, training))
    }

    fn classes(&self, examples: &[&Example]) -> Result<Vec<String>, LearnError> {
        let (classes, label) = (BTreeSet::from_iter(examples.iter().map(|it| &it.label)), self.spec.label.clone());
        let part = if examples.len() == self.all.len() { "the rows" } else { "the training part" };
        match classes.first() {
            Some(class) if classes.len() == 1 => Err(LearnError::OneClass { label, part, class: (*class).clone() }),
            _ if classes.len() > MAX_CLASSES => Err(LearnError::TooManyClasses { label, most: MAX_CLASSES }),
            _ => Ok(classes.into_iter().cloned().collect()),
        }
    }

    fn leaks(&self, encoding: &Encoding, parts: [&Encoded; 2], classes: [usize; 2]) -> Vec<String> {
        let mut warnings = Vec::new();
        for (feature, code) in self.features.iter().zip(&encoding.codes) {
            let terms = code.terms();
            let own = terms.first().map_or(0..0, |(first, _)| *first..first + terms.len());
            let alone = |(terms, class): &(Terms, usize)| {
                (
                    terms
                        .iter()
                        .filter(|(term, _)| own.contains(term))
                        .map(|(term, it)| (term - own.start, *it))
                        .collect(),
                    *class,
                )
            };
            let [training, test] = parts.map(|part| part.iter().take(ROWS_TO_TRY_A_FEATURE).map(alone).collect());
            let auc = trial([&training, &test], own.len(), classes).1.auc();
            let (name, label) = (&feature.name, &self.spec.label);
            warnings.extend(
                (auc >= GIVES_AWAY).then(|| format!("`{name}` alone gives `{label}` away, with an AUC of {auc:.4}")),
            );
        }
        warnings
    }
}

/// Fits on one part and tries on the other. The classes are those that training knows, and all there are.
fn trial([training, test]: [&Encoded; 2], terms: usize, [known, classes]: [usize; 2]) -> (super::Weights, Outcomes) {
    let weights = fit(training, terms, known);
    let outcome = |(terms, class): &(Terms, usize)| {
        let mut chances = weights.probabilities(terms);
        chances.resize(classes, 0.0);
        (chances, *class)
    };
    let rows = test.iter().map(outcome).collect();
    (weights, Outcomes { rows, classes })
}

/// A weight here is by how much a category, or one standard deviation more, raises the log odds of the class that it
/// favours most against the one that it favours least.
fn strongest(Classifier { classes, encoding, weights }: &Classifier) -> Vec<serde_json::Value> {
    let mut all = Vec::new();
    for (feature, code) in encoding.features.iter().zip(&encoding.codes) {
        for (term, value) in code.terms() {
            let (own, best) = (weights.of(term), likeliest(weights.of(term)));
            let weight = own[best] - own.iter().copied().fold(f64::MAX, f64::min);
            all.push((
                weight,
                json!({"feature": feature.name, "value": value, "favours": classes[best], "weight": weight}),
            ));
        }
    }
    all.sort_by(|one, other| other.0.total_cmp(&one.0));
    all.into_iter().take(FEATURES_SHOWN).map(|(_, feature)| feature).collect()
}
