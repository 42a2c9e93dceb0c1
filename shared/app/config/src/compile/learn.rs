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

static PREDICTION: LazyLock<Regex> = LazyLock::new(|| {
    let call = r"(?i)^\s*(?:predict\(\s*'?(\w+)'?|probability\(\s*'?(\w+)'?(?:\s*,\s*'((?:[^']|'')*)')?)\s*\)\s*$";
    Regex::new(call).expect("the pattern is valid")
});

/// The learner that a derived column names, if it is a call of `predict` or `probability`.
pub(super) fn prediction(text: &Text) -> Option<(Text, PredictionOutput)> {
    let call = PREDICTION.captures(text)?;
    let class = call.get(3).map(|class| class.as_str().replace("''", "'"));
    let (name, wanted) = call
        .get(1)
        .map_or((call.get(2), PredictionOutput::Probability(class)), |name| (Some(name), PredictionOutput::Class));
    Some((Text { value: name?.as_str().to_owned(), line: text.line }, wanted))
}

impl Compiler {
    pub(super) fn check_prediction(&mut self, name: &Text, pipeline: &PipelineSpec, visible: &[Column]) -> Option<()> {
        let classifiers = || pipeline.learn.iter().filter(|(_, spec)| spec.method == Method::Logistic);
        let (found, hint) =
            (classifiers().find(|it| it.0.value == name.value), nearest(name, classifiers().map(|it| &**it.0)));
        let (_, spec) = self.expect(found, name, format!("there is no classifier `{name}`"), hint)?;
        let numbers = spec.numbers.iter().flat_map(|all| all.iter()).map(|it| (it, true));
        for (feature, is_number) in
            numbers.chain(spec.categories.iter().flat_map(|all| all.iter()).map(|it| (it, false)))
        {
            let column = visible.iter().find(|it| it.name == feature.value && (!is_number || is_number_like(it.ty)));
            let message = format!("`{name}` needs the {} `{feature}`", if is_number { "number" } else { "category" });
            self.expect(column, name, message, "give the stream such a field, or derive one before this")?;
        }
        Some(())
    }

    /// `source` are the columns of its `from`.
    pub(super) fn learning(
        &mut self,
        name: &Text,
        spec: &LearnSpec,
        source: &[Column],
        planner: &Planner,
    ) -> Option<Work> {
        let features = [&spec.numbers, &spec.categories].map(|all| all.as_ref().and_then(|all| all.first()));
        let classifying = [spec.label.as_ref(), spec.test.as_ref(), features[0], features[1]];
        let recommending =
            [&spec.user, &spec.item, &spec.rating, &spec.liked, &spec.time, &spec.items, &spec.neighbours];
        let (foreign, kind) = match spec.method {
            Method::Logistic => (recommending.into_iter().flatten().next(), "recommender"),
            _ => (classifying.into_iter().flatten().next(), "classifier"),
        };
        if let Some(text) = foreign {
            self.report(
                text,
                format!("this is for a {kind}, and `{name}` is none"),
                "remove it, or change the `method`",
            );
        }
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
                self.expect(text.as_ref(), name, format!("`{name}` has no `{key}`"), "name a column of `from`")?;
            self.typed(text, source, is_id, "a whole number or a text")
        });
        let rating = spec.rating.as_ref().and_then(|text| self.typed(text, source, Type::is_numeric, "a number"));
        let is_time = |ty: Type| ty.is_temporal() || ty == Type::Int;
        let time = spec.time.as_ref().and_then(|text| self.typed(text, source, is_time, "a time or a whole number"));
        if filtering == Filtering::Sequence && spec.time.is_none() {
            self.report(name, "the method `sequence` needs the order of the ratings", "name a column in `time`");
        }
        let (user, item, usual) = (user?, item?, if filtering == Filtering::Sequence { 200 } else { 50 });
        let items = spec.items_query().and_then(|sql| self.items(sql, &item, planner));
        let liked = self.setting(spec.liked.as_ref(), DEFAULT_LIKED, |it: &f64| it.is_finite(), "a number")?;
        let is_count = |count: &usize| (1..=MAX_NEIGHBOURS).contains(count);
        let neighbours = self.setting(spec.neighbours.as_ref(), usual, is_count, "a number from 1 to 10000")?;
        let [rating, time] = [rating, time].map(|column| column.map(|column| column.name));
        Some(Work::Recommend(Recommend { filtering, user, item, rating, time, liked, items, neighbours, seed }.into()))
    }

    fn classify(&mut self, name: &Text, spec: &LearnSpec, source: &[Column], seed: u64) -> Option<Classify> {
        let label =
            self.expect(spec.label.as_ref(), name, format!("`{name}` has no `label`"), "name a column of `from`")?;
        let [numbers, categories] = [&spec.numbers, &spec.categories].map(|all| all.as_deref().unwrap_or_default());
        let hint = "list columns under `numbers` or `categories`";
        self.expect(numbers.first().or(categories.first()), name, format!("`{name}` has no features"), hint)?;
        let mut used = Names::default();
        for text in [label].into_iter().chain(numbers).chain(categories) {
            if used.take(text, String::new()).is_err() {
                self.report(text, format!("`{text}` is the label or a feature already"), "use each column once");
            }
        }
        let number = "a number; CAST it in `from`, or list it under `categories`";
        let numbers =
            Vec::from_iter(numbers.iter().map(|text| Some(self.typed(text, source, is_number_like, number)?.name)));
        let categories = Vec::from_iter(categories.iter().map(|text| self.column(text, source).cloned()));
        let label = self.typed(label, source, |ty| ty != Type::List, "one value")?.name;
        let split = match &spec.test {
            None => Split::Share(DEFAULT_TEST_SHARE),
            Some(text) if text.starts_with(char::is_alphabetic) => {
                Split::Column(self.typed(text, source, |ty| ty == Type::Bool, "true or false")?.name)
            }
            Some(text) => {
                let share = text.strip_suffix('%').map_or(text.to_string(), |percent| format!("{}e-2", percent.trim()));
                let share = share.parse().ok().filter(|share| 0.0 < *share && *share < 1.0);
                Split::Share(self.expect(
                    share,
                    text,
                    format!("`{text}` is not a share to test on"),
                    "write it like 30%",
                )?)
            }
        };
        let (numbers, categories) =
            (numbers.into_iter().collect::<Option<_>>()?, categories.into_iter().collect::<Option<_>>()?);
        Some(Classify { label, numbers, categories, split, seed })
    }

    fn items(&mut self, sql: Text, item: &Column, planner: &Planner) -> Option<String> {
        let columns = self.plan(&sql, &[], |sql, _| planner.plan(sql))?.columns;
        let type_of = |name: &str| columns.iter().find(|it| it.0 == name).map(|(_, ty)| Type::holding(ty));
        let message = format!("`items` needs the column `{}`, as {}", item.name, item.ty);
        self.expect((type_of(&item.name) == Some(Some(item.ty))).then_some(()), &sql, message, "select it")?;
        for name in ["genres", "tags"].into_iter().filter(|name| type_of(name).is_some_and(|ty| ty != Some(Type::List)))
        {
            self.report(&sql, format!("`{name}` must be a list of texts"), "give its field the type list");
        }
        Some(sql.value)
    }

    fn typed(&mut self, name: &Text, columns: &[Column], fits: impl Fn(Type) -> bool, what: &str) -> Option<Column> {
        let column = self.column(name, columns)?;
        let message = format!("`{name}` is {}", column.ty);
        self.expect(fits(column.ty).then(|| column.clone()), name, message, format!("it must be {what}"))
    }

    fn setting<T: std::str::FromStr>(
        &mut self,
        text: Option<&Text>,
        usual: T,
        fits: impl Fn(&T) -> bool,
        what: &str,
    ) -> Option<T> {
        let Some(text) = text else { return Some(usual) };
        self.expect(text.parse().ok().filter(fits), text, format!("`{text}` does not fit here"), format!("give {what}"))
    }
}

fn is_number_like(ty: Type) -> bool {
    ty.is_numeric() || ty == Type::Bool
}
