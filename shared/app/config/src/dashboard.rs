//! A compiled dashboard, checked against the pipeline's tables. The console's page receives it as JSON.

use indexmap::IndexMap;
use serde::Serialize;

use crate::spec::{FilterType, PanelKind, Width};

#[derive(Clone, Debug, Serialize)]
pub struct Dashboard {
    pub name: String,
    pub title: String,
    pub description: Option<String>,
    pub filters: Vec<Filter>,
    pub panels: Vec<Panel>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Filter {
    pub name: String,
    pub label: String,
    #[serde(rename = "type")]
    pub ty: FilterType,
    pub values: Option<Vec<String>>,
    pub options: Option<Feed>,
    pub default: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Panel {
    pub title: String,
    pub note: Option<String>,
    #[serde(rename = "type")]
    pub kind: PanelKind,
    pub width: Width,
    pub feed: Feed,
    pub plot: Option<Plot>,
    /// The columns to show. `None` shows all of them.
    pub columns: Option<Vec<String>>,
    pub drill: Option<Drill>,
}

/// The source of a panel's rows, or of a filter's options.
#[derive(Clone, Debug, Serialize)]
pub struct Feed {
    /// The tables that are read. A viewer must be allowed to read all of them.
    pub tables: Vec<String>,
    /// The names of the filters that the rows depend on.
    pub filters: Vec<String>,
    #[serde(flatten)]
    pub origin: Origin,
}

/// How a feed's rows are produced. A value that starts with `$` names a filter.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "from", rename_all = "lowercase")]
pub enum Origin {
    Query {
        sql: String,
    },
    Live {
        window: String,
        only_current: bool,
        matching: IndexMap<String, String>,
        /// The sort column, and whether the order is descending.
        sort: Option<(String, bool)>,
        limit: Option<usize>,
    },
    Recommend {
        learner: String,
        user: String,
        n: String,
    },
}

#[derive(Clone, Debug, Serialize)]
pub struct Plot {
    pub x: String,
    pub y: Vec<String>,
    pub series: Option<String>,
    pub stack: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Drill {
    /// A dashboard of the same pipeline.
    pub to: String,
    /// Maps each filter that a click sets to the column that supplies its value.
    pub set: IndexMap<String, String>,
}

impl Dashboard {
    /// Returns the dashboard as seen by a viewer who may read only some tables, or `None` if no panel is left.
    pub fn restricted(&self, may_read: impl Fn(&str) -> bool) -> Option<Self> {
        let is_readable = |feed: &Feed| feed.tables.iter().all(|table| may_read(table));
        let mut visible = self.clone();
        visible.panels.retain(|panel| is_readable(&panel.feed));
        for filter in &mut visible.filters {
            filter.options.take_if(|options| !is_readable(options));
        }
        (!visible.panels.is_empty()).then_some(visible)
    }
}
