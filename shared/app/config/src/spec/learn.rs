//! The `learn` section as written.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{ModelSpec, OneOrMany, Text, choice};

/// A classifier or a recommender, which is trained again when what it learns from has changed.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Learner")]
pub struct LearnSpec {
    #[serde(deserialize_with = "choice::bool_or_enum")]
    pub method: Method,
    /// The rows to learn from: a table's name, or a SELECT.
    pub from: Text,
    /// Decides which rows or users are tested on. 1 by default.
    pub seed: Option<Text>,

    /// For a classifier: the column that has the class.
    pub label: Option<Text>,
    /// Its features that are scaled.
    pub numbers: Option<OneOrMany>,
    /// Its features of which each value, or each item of a list, gets a weight of its own.
    pub categories: Option<OneOrMany>,
    /// The rows that it is tested on and does not learn from: a share, or a column that is true for them. 30% by default.
    pub test: Option<Text>,

    /// For a recommender: the column that says who rated.
    pub user: Option<Text>,
    /// The column that says what was rated.
    pub item: Option<Text>,
    /// The column with the rating. Without one, every row counts as liked.
    pub rating: Option<Text>,
    /// The least rating that counts as liked. 4 by default.
    pub liked: Option<Text>,
    /// The column that puts a user's ratings in order.
    pub time: Option<Text>,
    /// A table or a SELECT with the `item` column, and any of title, genres and tags.
    pub items: Option<Text>,
    /// How many users or items count as near. 50 by default, and 200 for sequence.
    pub neighbours: Option<Text>,

    /// A cron expression. Without one, it is trained whenever its inputs have changed.
    pub schedule: Option<Text>,
    /// The zone of the schedule. UTC by default.
    pub timezone: Option<Text>,
    /// How often a training that fails is repeated before anybody is told. 3 by default.
    pub retries: Option<Text>,
    /// For how long earlier versions are kept, for `tidemark restore`. 7d by default.
    pub history: Option<Text>,
    /// What it is, for the catalog.
    pub description: Option<Text>,
    /// Who answers for it.
    pub owner: Option<Text>,
    /// The groups whose keys may use it, or `everyone`. By default, those who may query all that it learns from.
    pub access: Option<OneOrMany>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    /// A classifier: logistic regression.
    Logistic,
    /// A recommender: what the users with the most similar histories have rated.
    UserCf,
    /// A recommender: the items that are most similar to those that the user has rated.
    ItemCf,
    /// A recommender: what others rated close before and after the user's latest items.
    Sequence,
}

impl LearnSpec {
    /// Returns the learner as a model, because what it learns is stored and scheduled like a model's table.
    pub(crate) fn as_model(&self) -> ModelSpec {
        let week = self.from.with_value("7d".to_owned());
        ModelSpec {
            sql: Some(query(&self.from)),
            schedule: self.schedule.clone(),
            timezone: self.timezone.clone(),
            retries: self.retries.clone(),
            history: self.history.clone().or(Some(week)),
            description: self.description.clone(),
            owner: self.owner.clone(),
            access: self.access.clone(),
            ..ModelSpec::default()
        }
    }

    pub(crate) fn items_query(&self) -> Option<Text> {
        self.items.as_ref().map(query)
    }
}

/// Turns a table's name into a SELECT of the whole table, and returns a SELECT as it is.
fn query(source: &Text) -> Text {
    let is_name = !source.trim().contains(char::is_whitespace);
    if is_name { source.with_value(format!("SELECT * FROM {}", source.trim())) } else { source.clone() }
}
