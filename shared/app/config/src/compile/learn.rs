//! Takes a learner as written, and gives the settings of its classifier or recommender. Also checks the derived
//! columns that call a classifier.

use std::sync::LazyLock;

use regex::Regex;
use tidemark_expr::Planner;
use tidemark_plan::PredictionOutput;
use tidemark_types::{Column, Type, nearest};

use super::Compiler;
use super::names::Names;
use crate::spec::{LearnSpec, Method, PipelineSpec, Text};
use crate::{Classify, Filtering, Recommend, Split, Work};

const DEFAULT_TEST_SHARE: f64 = 0.3;
const DEFAULT_LIKED: f64 = 4.0;
const MAX_NEIGHBOURS: usize = 10_000;

/// Matches `predict(NAME)`, `probability(NAME)` and `probability(NAME, 'CLASS')`. Group 1 is the name in `predict`,
/// group 2 the name in `probability`, and group 3 the class.
static PREDICTION: LazyLock<Regex> = LazyLock::new(|| {
    let call = r"(?i)^\s*(?:predict\(\s*'?(\w+)'?|probability\(\s*'?(\w+)'?(?:\s*,\s*'((?:[^']|'')*)')?)\s*\)\s*$";
    Regex::new(call).expect("the pattern is valid")
});

/// If a derived column is a call of `predict` or `probability`, returns the classifier's name and what is asked of it.
pub(super) fn prediction(text: &Text) -> Option<(Text, PredictionOutput)> {
    let call = PREDICTION.captures(text)?;
    let class = call.get(3).map(|class| class.as_str().replace("''", "'"));
    let (name, output) = match call.get(1) {
        Some(name) => (name, PredictionOutput::Class),
        None => (call.get(2)?, PredictionOutput::Probability(class)),
    };
    Some((text.with_value(name.as_str().to_owned()), output))
}

impl Compiler {
    /// Checks that the classifier exists, and that the `visible` columns include all its features.
    pub(super) fn check_prediction(&mut self, name: &Text, pipeline: &PipelineSpec, visible: &[Column]) -> Option<()> {
        let classifiers = || pipeline.learn.iter().filter(|(_, spec)| spec.method == Method::Logistic);
        let found = classifiers().find(|(classifier, _)| classifier.value == name.value);
        let hint = nearest(name, classifiers().map(|(classifier, _)| &**classifier));
        let (_, spec) = self.require(found, name, format!("there is no classifier `{name}`"), hint)?;
        let numbers = spec.numbers.as_deref().unwrap_or_default().iter().map(|feature| (feature, true));
        let categories = spec.categories.as_deref().unwrap_or_default().iter().map(|feature| (feature, false));
        for (feature, is_number) in numbers.chain(categories) {
            let has_usable_type = |column: &Column| !is_number || is_number_like(column.ty);
            let column = visible.iter().find(|column| column.name == feature.value && has_usable_type(column));
            let kind = if is_number { "number" } else { "category" };
            let message = format!("`{name}` needs the {kind} `{feature}`");
            self.require(column, name, message, "give the stream such a field, or derive one before this")?;
        }
        Some(())
    }

    /// Compiles a classifier or a recommender. `source` are the columns of the learner's `from`.
    pub(super) fn learner(
        &mut self,
        name: &Text,
        spec: &LearnSpec,
        source: &[Column],
        planner: &Planner,
    ) -> Option<Work> {
        self.check_keys_fit_method(name, spec);
        let seed = self.setting(spec.seed.as_ref(), 1, |_| true, "a whole number")?;
        let filtering = match spec.method {
            Method::Logistic => return self.classify(name, spec, source, seed).map(Work::Classify),
            Method::UserCf => Filtering::Users,
            Method::ItemCf => Filtering::Items,
            Method::Sequence => Filtering::Sequence,
        };
        let is_id = |ty| matches!(ty, Type::Int | Type::Text);
        let [user, item] = [("user", &spec.user), ("item", &spec.item)].map(|(key, text)| {
            let text =
                self.require(text.as_ref(), name, format!("`{name}` has no `{key}`"), "name a column of `from`")?;
            self.typed_column(text, source, is_id, "a whole number or a text")
        });
        let rating =
            spec.rating.as_ref().and_then(|text| self.typed_column(text, source, Type::is_numeric, "a number"));
        let is_time = |ty: Type| ty.is_temporal() || ty == Type::Int;
        let time =
            spec.time.as_ref().and_then(|text| self.typed_column(text, source, is_time, "a time or a whole number"));
        if filtering == Filtering::Sequence && spec.time.is_none() {
            self.report(name, "the method `sequence` needs the order of the ratings", "name a column in `time`");
        }
        let user = user?;
        let item = item?;
        let items = spec.items_query().and_then(|sql| self.items(sql, &item, planner));
        let liked = self.setting(spec.liked.as_ref(), DEFAULT_LIKED, |liked: &f64| liked.is_finite(), "a number")?;
        let default_count = if filtering == Filtering::Sequence { 200 } else { 50 };
        let is_count = |count: &usize| (1..=MAX_NEIGHBOURS).contains(count);
        let neighbours = self.setting(spec.neighbours.as_ref(), default_count, is_count, "a number from 1 to 10000")?;
        let rating = rating.map(|column| column.name);
        let time = time.map(|column| column.name);
        let recommend = Recommend { filtering, user, item, rating, time, liked, items, neighbours, seed };
        Some(Work::Recommend(Box::new(recommend)))
    }

    /// Reports the first key that belongs to the other kind of learner.
    fn check_keys_fit_method(&mut self, name: &Text, spec: &LearnSpec) {
        let first_number = spec.numbers.as_ref().and_then(|columns| columns.first());
        let first_category = spec.categories.as_ref().and_then(|columns| columns.first());
        let classifier_keys = [spec.label.as_ref(), spec.test.as_ref(), first_number, first_category];
        let recommender_keys =
            [&spec.user, &spec.item, &spec.rating, &spec.liked, &spec.time, &spec.items, &spec.neighbours];
        let (misplaced, kind) = match spec.method {
            Method::Logistic => (recommender_keys.into_iter().flatten().next(), "recommender"),
            _ => (classifier_keys.into_iter().flatten().next(), "classifier"),
        };
        if let Some(text) = misplaced {
            let message = format!("this is for a {kind}, and `{name}` is none");
            self.report(text, message, "remove it, or change the `method`");
        }
    }

    fn classify(&mut self, name: &Text, spec: &LearnSpec, source: &[Column], seed: u64) -> Option<Classify> {
        let label =
            self.require(spec.label.as_ref(), name, format!("`{name}` has no `label`"), "name a column of `from`")?;
        let numbers = spec.numbers.as_deref().unwrap_or_default();
        let categories = spec.categories.as_deref().unwrap_or_default();
        let hint = "list columns under `numbers` or `categories`";
        self.require(numbers.first().or(categories.first()), name, format!("`{name}` has no features"), hint)?;
        let mut used = Names::default();
        for text in [label].into_iter().chain(numbers).chain(categories) {
            if used.reserve(text, String::new()).is_err() {
                self.report(text, format!("`{text}` is the label or a feature already"), "use each column once");
            }
        }
        let expected = "a number; CAST it in `from`, or list it under `categories`";
        let numbers = Vec::from_iter(
            numbers.iter().map(|text| Some(self.typed_column(text, source, is_number_like, expected)?.name)),
        );
        let categories = Vec::from_iter(categories.iter().map(|text| self.column(text, source).cloned()));
        let label = self.typed_column(label, source, |ty| ty != Type::List, "one value")?.name;
        let split = match &spec.test {
            None => Split::Share(DEFAULT_TEST_SHARE),
            Some(text) if text.starts_with(char::is_alphabetic) => {
                Split::Column(self.typed_column(text, source, |ty| ty == Type::Bool, "true or false")?.name)
            }
            Some(text) => {
                // `30%` is parsed as `30e-2`, which gives exactly the same float as `0.3`.
                let share = text.strip_suffix('%').map_or(text.to_string(), |percent| format!("{}e-2", percent.trim()));
                let share = share.parse().ok().filter(|share| 0.0 < *share && *share < 1.0);
                let message = format!("`{text}` is not a share to test on");
                Split::Share(self.require(share, text, message, "write it like 30%")?)
            }
        };
        let numbers = numbers.into_iter().collect::<Option<_>>()?;
        let categories = categories.into_iter().collect::<Option<_>>()?;
        Some(Classify { label, numbers, categories, split, seed })
    }

    /// Checks the query that describes a recommender's items, and returns its SQL.
    fn items(&mut self, sql: Text, item: &Column, planner: &Planner) -> Option<String> {
        let columns = self.plan(&sql, &[], |sql, _| planner.plan(sql))?.columns;
        let type_of = |name: &str| columns.iter().find(|(column, _)| column == name).map(|(_, ty)| Type::holding(ty));
        let message = format!("`items` needs the column `{}`, as {}", item.name, item.ty);
        self.ensure(type_of(&item.name) == Some(Some(item.ty)), &sql, message, "select it")?;
        for name in ["genres", "tags"] {
            if type_of(name).is_some_and(|ty| ty != Some(Type::List)) {
                self.report(&sql, format!("`{name}` must be a list of texts"), "give its field the type list");
            }
        }
        Some(sql.value)
    }

    fn typed_column(
        &mut self,
        name: &Text,
        columns: &[Column],
        fits: impl Fn(Type) -> bool,
        expected: &str,
    ) -> Option<Column> {
        let column = self.column(name, columns)?;
        let message = format!("`{name}` is {}", column.ty);
        self.ensure(fits(column.ty), name, message, format!("it must be {expected}"))?;
        Some(column.clone())
    }

    /// Parses an optional setting. `expected` describes the values that `fits` accepts.
    fn setting<T: std::str::FromStr>(
        &mut self,
        text: Option<&Text>,
        default: T,
        fits: impl Fn(&T) -> bool,
        expected: &str,
    ) -> Option<T> {
        let Some(text) = text else { return Some(default) };
        let value = text.parse().ok().filter(fits);
        self.require(value, text, format!("`{text}` does not fit here"), format!("give {expected}"))
    }
}

fn is_number_like(ty: Type) -> bool {
    ty.is_numeric() || ty == Type::Bool
}
