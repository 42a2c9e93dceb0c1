//! A page of the console, checked against the pipeline's tables. The page gets it as JSON.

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
    /// With `None`, all.
    pub columns: Option<Vec<String>>,
    pub drill: Option<Drill>,
}

/// Where rows come from.
#[derive(Clone, Debug, Serialize)]
pub struct Feed {
    /// A viewer must be allowed to read them all.
    pub tables: Vec<String>,
    /// The names of those that it depends on.
    pub filters: Vec<String>,
    #[serde(flatten)]
    pub origin: Origin,
}

/// A value that starts with `$` names a filter.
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
        /// A column, and whether it descends.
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
    /// Columns, by the filter that each sets.
    pub set: IndexMap<String, String>,
}

impl Dashboard {
    /// As it is for somebody who may read only some tables. `None` if no panel is left.
    pub fn restricted(&self, may_read: impl Fn(&str) -> bool) -> Option<Self> {
        let (mut shown, is_open) = (self.clone(), |feed: &Feed| feed.tables.iter().all(|table| may_read(table)));
        shown.panels.retain(|panel| is_open(&panel.feed));
        shown.filters.iter_mut().for_each(|filter| drop(filter.options.take_if(|options| !is_open(options))));
        (!shown.panels.is_empty()).then_some(shown)
    }
}
