//! Takes a panel's `sql`, `live` or `recommend`, and gives the [`Feed`] that its rows come from.

use std::sync::Arc;

use indexmap::IndexMap;
use tidemark_expr::Planner;
use tidemark_plan::{Window, WindowKind};
use tidemark_schema::columns;
use tidemark_types::{Column, Type, nearest};

use super::Compiler;
use crate::dashboard::{Feed, Origin};
use crate::spec::{DashboardSpec, FilterSpec, FilterType, PanelSpec, RecommendPanelSpec, Text, WindowsShown};
use crate::{Product, Work};

/// What a panel can refer to.
pub(super) struct DashboardScope<'a> {
    pub dashboard: &'a DashboardSpec,
    pub products: &'a [Arc<Product>],
    pub windows: &'a [Arc<Window>],
    pub planner: &'a Planner,
}

/// A feed, and the columns of its rows.
type PlannedFeed = (Feed, Vec<Column>);

impl Compiler {
    pub(super) fn feed(&mut self, spec: &PanelSpec, scope: &DashboardScope<'_>) -> Option<PlannedFeed> {
        let live_keys = [
            ("windows", spec.windows.is_some()),
            ("where", !spec.matching.is_empty()),
            ("sort", spec.sort.is_some()),
            ("limit", spec.limit.is_some()),
        ];
        if spec.live.is_none() {
            self.refuse_keys(spec, &live_keys, "`live` panels; a query says this in its SQL");
        }
        match (&spec.sql, &spec.live, &spec.recommend) {
            (Some(sql), None, None) => self.query_feed(sql, scope),
            (None, Some(window), None) => self.live_feed(window, spec, scope),
            (None, None, Some(recommend)) => self.recommend_feed(recommend, scope),
            _ => self.require(None, &spec.title, "a panel needs one of `sql`, `live` and `recommend`", "give it one"),
        }
    }

    pub(super) fn query_feed(&mut self, sql: &Text, scope: &DashboardScope<'_>) -> Option<PlannedFeed> {
        for name in scope.dashboard.filters.keys().filter(|name| sql.contains(&format!("'${name}'"))) {
            self.report(sql, format!("'${name}' is a text, and not the filter"), "remove the quotes");
        }
        let views = Vec::from_iter(scope.dashboard.views.iter().map(|(name, view)| (&**name, &**view)));
        let with_views = self.plan(sql, &[], |sql, _| tidemark_expr::with_views(sql, &views))?;
        let sql = &sql.with_value(with_views);
        let tables = self.tables_in(sql)?;
        let (planned, filters) = self.plan(sql, &[], |sql, _| scope.planner.plan_unbound(sql))?;
        for name in &filters {
            self.find_filter(name, sql, scope.dashboard)?;
        }
        // A column whose type is none of the pipeline's, such as an interval, reaches the page as text.
        let column = |(name, ty): &(String, _)| Column::optional(name, Type::holding(ty).unwrap_or(Type::Text));
        let origin = Origin::Query { sql: sql.to_string() };
        Some((Feed { tables, filters, origin }, planned.columns.iter().map(column).collect()))
    }

    fn live_feed(&mut self, name: &Text, spec: &PanelSpec, scope: &DashboardScope<'_>) -> Option<PlannedFeed> {
        let hint = nearest(name, scope.windows.iter().map(|window| window.table.name.as_str()));
        let window = scope.windows.iter().find(|window| window.table.name == name.value);
        let window = self.require(window, name, format!("there is no window `{name}`"), hint)?;
        let window_columns = &window.table.columns;
        let is_on_grid = matches!(window.shape, WindowKind::Grid(_));
        if !is_on_grid {
            self.refuse_keys(spec, &[("windows", spec.windows.is_some())], "windows that tumble or hop");
        }

        let mut filters = Vec::new();
        let mut matching = IndexMap::new();
        for (column, value) in &spec.matching {
            let column = self.column(column, window_columns)?;
            match value.strip_prefix('$') {
                Some(name) => {
                    let ty = self.find_filter(name, value, scope.dashboard)?.ty;
                    self.check_filter_type(name, ty, column, value);
                }
                None => self.check_value(value, FilterType::holding(column.ty), "its column's"),
            }
            matching.insert(column.name.clone(), self.value_or_filter(value, scope, &mut filters)?);
        }
        let sort = match &spec.sort {
            Some(text) => Some(self.sort_order(text, window_columns)?),
            None => window.top.as_ref().map(|_| (columns::RANK.to_owned(), false)),
        };
        let limit = spec.limit.as_ref().and_then(|text| {
            let rows = text.parse().ok().filter(|rows| *rows > 0);
            self.require(rows, text, format!("`{text}` is not a number of rows"), "write it like 10")
        });
        let only_current = is_on_grid && spec.windows != Some(WindowsShown::All);
        let origin = Origin::Live { window: name.to_string(), only_current, matching, sort, limit };
        Some((Feed { tables: vec![name.to_string()], filters, origin }, window_columns.clone()))
    }

    /// Parses a live panel's `sort`. Returns the column, and whether the order is descending.
    fn sort_order(&mut self, text: &Text, columns: &[Column]) -> Option<(String, bool)> {
        let (name, direction) = text.split_once(' ').unwrap_or((text, "asc"));
        let is_descending = direction.trim().eq_ignore_ascii_case("desc");
        let is_valid = is_descending || direction.trim().eq_ignore_ascii_case("asc");
        self.ensure(is_valid, text, format!("`{text}` is not an order"), "write it like `total desc`")?;
        let column = self.column(&text.with_value(name.to_owned()), columns)?;
        Some((column.name.clone(), is_descending))
    }

    fn recommend_feed(&mut self, spec: &RecommendPanelSpec, scope: &DashboardScope<'_>) -> Option<PlannedFeed> {
        let at = &spec.learner;
        let mut filters = Vec::new();
        let learner = self.value_or_filter(at, scope, &mut filters)?;
        let user = self.value_or_filter(&spec.user, scope, &mut filters)?;
        let n = match &spec.n {
            Some(n) => self.value_or_filter(n, scope, &mut filters)?,
            None => "10".to_owned(),
        };
        // If a filter chooses the recommender, each of the filter's `values` must name one.
        let choices = match at.strip_prefix('$') {
            Some(filter) => {
                let values = self.find_filter(filter, at, scope.dashboard)?.values.as_deref();
                self.require(values, at, format!("`{filter}` has no `values`"), "list the recommenders in them")?
            }
            None => std::slice::from_ref(at),
        };
        let is_recommender = |product: &&Arc<Product>| {
            product.model.as_ref().is_some_and(|model| matches!(model.work, Work::Recommend(_)))
        };
        let recommenders = || scope.products.iter().filter(is_recommender).map(|product| product.table.name.as_str());
        let mut tables = Vec::new();
        for name in choices {
            let exists = recommenders().any(|recommender| recommender == name.value);
            let hint = nearest(name, recommenders());
            self.ensure(exists, name, format!("there is no recommender `{name}`"), hint)?;
            tables.push(name.to_string());
        }
        let columns = [
            ("title", Type::Text),
            ("genres", Type::List),
            ("tags", Type::List),
            ("why", Type::Text),
            ("score", Type::Float),
            ("item", Type::Text),
        ];
        let origin = Origin::Recommend { learner, user, n };
        Some((Feed { tables, filters, origin }, columns.map(|(name, ty)| Column::optional(name, ty)).into()))
    }

    /// Accepts a value or a `$filter`. A filter must exist, and its name is added to `filters`.
    fn value_or_filter(
        &mut self,
        text: &Text,
        scope: &DashboardScope<'_>,
        filters: &mut Vec<String>,
    ) -> Option<String> {
        if let Some(name) = text.strip_prefix('$') {
            self.find_filter(name, text, scope.dashboard)?;
            filters.push(name.to_owned());
        }
        Some(text.to_string())
    }

    pub(super) fn find_filter<'a>(
        &mut self,
        name: &str,
        at: &Text,
        dashboard: &'a DashboardSpec,
    ) -> Option<&'a FilterSpec> {
        let filters = &dashboard.filters;
        let found = filters.iter().find(|(known, _)| known.value == name).map(|(_, filter)| filter);
        let hint = if filters.is_empty() {
            "add it under the dashboard's `filters:`".to_owned()
        } else {
            nearest(name, filters.keys().map(|known| &**known))
        };
        self.require(found, at, format!("there is no filter `{name}`"), hint)
    }
}
