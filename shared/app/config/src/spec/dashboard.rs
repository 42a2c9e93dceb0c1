//! The `dashboards` section as written.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tidemark_types::Type;

use super::{OneOrMany, Text, choice};

/// A page of the console.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Dashboard")]
pub struct DashboardSpec {
    /// Its name by default.
    pub title: Option<Text>,
    pub description: Option<Text>,
    /// What viewers can choose. A query reads each as the parameter $NAME, which is null while nothing is chosen.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, FilterSpec>")]
    pub filters: IndexMap<Text, FilterSpec>,
    /// Named SELECTs that its queries can read as tables, so that a filter is applied in one place.
    #[serde(default, rename = "with")]
    #[schemars(with = "IndexMap<String, Text>")]
    pub views: IndexMap<Text, Text>,
    pub panels: Vec<PanelSpec>,
}

/// A choice from a list, or without `values` and `options` a box to type in.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Filter")]
pub struct FilterSpec {
    /// Its name by default.
    pub label: Option<Text>,
    #[serde(default, rename = "type", deserialize_with = "choice::bool_or_enum")]
    pub ty: FilterType,
    /// The choices.
    pub values: Option<Vec<Text>>,
    /// Instead: a SELECT whose first column has them.
    pub options: Option<Text>,
    /// With one, the filter always has a value.
    pub default: Option<Text>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum FilterType {
    #[default]
    Text,
    Int,
    Float,
    Date,
}

impl FilterType {
    /// The type of filter that holds the values of a column of this type.
    pub(crate) fn holding(column: Type) -> Self {
        match column {
            Type::Int => Self::Int,
            Type::Float | Type::Decimal { .. } => Self::Float,
            Type::Date => Self::Date,
            _ => Self::Text,
        }
    }
}

/// Its rows come from one of `sql`, `live` and `recommend`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Panel")]
pub struct PanelSpec {
    pub title: Text,
    /// A line under the title.
    pub note: Option<Text>,
    #[serde(default, rename = "type", deserialize_with = "choice::bool_or_enum")]
    pub kind: PanelKind,
    /// Of the page. full for figures and half for the others by default.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub width: Option<Width>,

    /// One SELECT over the pipeline's tables. It runs again when they change.
    pub sql: Option<Text>,
    /// A window, whose rows are pushed to the page as they change.
    pub live: Option<Text>,
    pub recommend: Option<RecommendPanelSpec>,

    /// For a chart: the column of its categories or times. The first by default.
    pub x: Option<Text>,
    /// Its columns of numbers. All the others by default.
    pub y: Option<OneOrMany>,
    /// A column for each of whose values there is a line, or a colour of bar.
    pub series: Option<Text>,
    /// Whether bars stand on each other.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub stack: bool,
    /// For a table or figures: the columns to show.
    pub columns: Option<OneOrMany>,

    /// For `live`: whether it shows only the current window, or all. current by default, where windows tumble or hop.
    #[serde(default, deserialize_with = "choice::bool_or_enum")]
    pub windows: Option<WindowsShown>,
    /// For `live`: columns, each with the value or the $filter that it must equal.
    #[serde(default, rename = "where")]
    #[schemars(with = "IndexMap<String, Text>")]
    pub matching: IndexMap<Text, Text>,
    /// For `live`: a column, perhaps followed by desc. By default the rank, or else the latest or the largest first.
    pub sort: Option<Text>,
    /// For `live`: the most rows.
    pub limit: Option<Text>,

    /// Filters that a click sets, each with the column that has the value.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, Text>")]
    pub drill: IndexMap<Text, Text>,
    /// The dashboard that a click leads to. This one by default.
    pub to: Option<Text>,
}

/// Each of these may be a $filter.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Recommendations")]
pub struct RecommendPanelSpec {
    /// A recommender in `learn`.
    pub learner: Text,
    pub user: Text,
    /// How many. 10 by default.
    pub n: Option<Text>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PanelKind {
    #[default]
    Table,
    /// Each column of the first row, as a large number.
    Figures,
    Bar,
    Line,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Width {
    Third,
    Half,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum WindowsShown {
    Current,
    All,
}
