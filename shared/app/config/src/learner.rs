//! The compiled settings of a classifier or a recommender, from the pipeline's `learn` section. Most fields are the
//! keys of the same names in [`LearnSpec`](crate::spec::LearnSpec), which explains them. [`Split`] is its `test`, and
//! [`Filtering`], as in collaborative filtering, is a recommender's `method`.

use tidemark_types::Column;

/// The table with the scores of every version of a pipeline's learners.
pub const LEARN_METRICS: &str = "learn_metrics";

#[derive(Clone, Debug)]
pub struct Classify {
    pub label: String,
    pub numbers: Vec<String>,
    pub categories: Vec<Column>,
    pub split: Split,
    pub seed: u64,
}

/// Which rows are held out as the test set.
#[derive(Clone, Debug)]
pub enum Split {
    /// A share of the rows, between 0 and 1.
    Share(f64),
    /// The rows for which this column is true.
    Column(String),
}

#[derive(Clone, Debug)]
pub struct Recommend {
    pub filtering: Filtering,
    /// The `user` and `item` columns are integers or texts.
    pub user: Column,
    pub item: Column,
    pub rating: Option<String>,
    pub time: Option<String>,
    pub liked: f64,
    /// The SQL that describes the items.
    pub items: Option<String>,
    pub neighbours: usize,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filtering {
    Users,
    Items,
    Sequence,
}

impl Filtering {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Users => "user_cf",
            Self::Items => "item_cf",
            Self::Sequence => "sequence",
        }
    }
}
