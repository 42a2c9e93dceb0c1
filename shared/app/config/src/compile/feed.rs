//! Where a panel's rows come from: a query, a live window or a recommender.

use std::sync::Arc;

use indexmap::IndexMap;
use tidemark_expr::Planner;
use tidemark_plan::{Shape, Window};
use tidemark_schema::columns;
use tidemark_types::{Column, Type, nearest};

use super::Compiler;
use crate::dashboard::{Feed, Origin};
use crate::spec::{DashboardSpec, FilterSpec, FilterType, PanelSpec, RecommendPanelSpec, Text, WindowsShown};
use crate::{Product, Work};

/// What a panel can refer to.
pub(super) struct Scope<'a> {
    pub dashboard: &'a DashboardSpec,
    pub products: &'a [Arc<Product>],
    pub windows: &'a [Arc<Window>],
    pub planner: &'a Planner,
}

/// With the columns of its rows.
type Planned = Option<(Feed, Vec<Column>)>;

impl Compiler {
    pub(super) fn feed(&mut self, spec: &PanelSpec, scope: &Scope<'_>) -> Planned {
        let of_live = [
            ("windows", spec.windows.is_some()),
            ("where", !spec.matching.is_empty()),
            ("sort", spec.sort.is_some()),
            ("limit", spec.limit.is_some()),
        ];
        self.refuse_keys(spec, spec.live.is_none(), &of_live, "`live` panels; a query says this in its SQL");
        match (&spec.sql, &spec.live, &spec.recommend) {
            (Some(sql), None, None) => self.query_feed(sql, scope),
            (None, Some(window), None) => self.live_feed(window, spec, scope),
            (None, None, Some(wish)) => self.recommend_feed(wish, scope),
            _ => self.expect(None, &spec.title, "a panel needs one of `sql`, `live` and `recommend`", "give it one"),
        }
    }

    pub(super) fn query_feed(&mut self, sql: &Text, scope: &Scope<'_>) -> Planned {
        for name in scope.dashboard.filters.keys().filter(|name| sql.contains(&format!("'${name}'"))) {
            self.report(sql, format!("'${name}' is a text, and not the filter"), "remove the quotes");
        }
        let views = Vec::from_iter(scope.dashboard.views.iter().map(|(name, view)| (&**name, &**view)));
        let whole = self.plan(sql, &[], |sql, _| tidemark_expr::with_views(sql, &views))?;
        let sql = &Text { value: whole, line: sql.line };
        let tables = self.tables_in(sql)?;
        let (planned, filters) = self.plan(sql, &[], |sql, _| scope.planner.plan_unbound(sql))?;
        filters.iter().try_for_each(|name| self.find_filter(name, sql, scope.dashboard).map(drop))?;
        // The answer has such a type as text.
        let column = |(name, ty): &(String, _)| Column::optional(name, Type::holding(ty).unwrap_or(Type::Text));
        let origin = Origin::Query { sql: sql.to_string() };
        Some((Feed { tables, filters, origin }, planned.columns.iter().map(column).collect()))
    }

    fn live_feed(&mut self, name: &Text, spec: &PanelSpec, scope: &Scope<'_>) -> Planned {
        let hint = nearest(name, scope.windows.iter().map(|it| it.table.name.as_str()));
        let window = scope.windows.iter().find(|it| it.table.name == name.value);
        let window = self.expect(window, name, format!("there is no window `{name}`"), hint)?;
        let (all, is_on_grid) = (&window.table.columns, matches!(window.shape, Shape::Grid(_)));
        self.refuse_keys(spec, !is_on_grid, &[("windows", spec.windows.is_some())], "windows that tumble or hop");

        let (mut filters, mut matching) = (Vec::new(), IndexMap::new());
        for (column, value) in &spec.matching {
            let column = self.column(column, all)?;
            match value.strip_prefix('$') {
                Some(name) => {
                    let ty = self.find_filter(name, value, scope.dashboard)?.ty;
                    self.check_suits((name, ty), column, value);
                }
                None => self.check_value(value, FilterType::holding(column.ty), "its column's"),
            }
            matching.insert(column.name.clone(), self.value_or_filter(value, scope, &mut filters)?);
        }
        let sort = match &spec.sort {
            Some(text) => {
                let (column, way) = text.split_once(' ').unwrap_or((text, "asc"));
                let descends =
                    ["asc", "desc"].iter().position(|it| way.trim().eq_ignore_ascii_case(it)).map(|it| it == 1);
                let descends =
                    self.expect(descends, text, format!("`{text}` is not an order"), "write it like `total desc`")?;
                Some((self.column(&Text { value: column.to_owned(), line: text.line }, all)?.name.clone(), descends))
            }
            None => window.top.as_ref().map(|_| (columns::RANK.to_owned(), false)),
        };
        let limit = spec.limit.as_ref().and_then(|text| {
            let rows = text.parse().ok().filter(|rows| *rows > 0);
            self.expect(rows, text, format!("`{text}` is not a number of rows"), "write it like 10")
        });
        let only_current = is_on_grid && spec.windows != Some(WindowsShown::All);
        let origin = Origin::Live { window: name.to_string(), only_current, matching, sort, limit };
        Some((Feed { tables: vec![name.to_string()], filters, origin }, all.clone()))
    }

    fn recommend_feed(&mut self, spec: &RecommendPanelSpec, scope: &Scope<'_>) -> Planned {
        let (mut filters, at) = (Vec::new(), &spec.learner);
        let (learner, user) =
            (self.value_or_filter(at, scope, &mut filters)?, self.value_or_filter(&spec.user, scope, &mut filters)?);
        let n = spec.n.as_ref().map_or(Some("10".to_owned()), |n| self.value_or_filter(n, scope, &mut filters))?;
        let choices = match at.strip_prefix('$') {
            Some(filter) => {
                let values = self.find_filter(filter, at, scope.dashboard)?.values.as_deref();
                self.expect(values, at, format!("`{filter}` has no `values`"), "list the recommenders in them")?
            }
            None => std::slice::from_ref(at),
        };
        let recommends = |it: &&Arc<Product>| it.model.as_ref().is_some_and(|it| matches!(it.work, Work::Recommend(_)));
        let known = || scope.products.iter().filter(recommends).map(|it| it.table.name.as_str());
        let mut tables = Vec::new();
        for name in choices {
            let found = known().find(|known| *known == name.value).map(str::to_owned);
            tables.push(self.expect(
                found,
                name,
                format!("there is no recommender `{name}`"),
                nearest(name, known()),
            )?);
        }
        let all = [
            ("title", Type::Text),
            ("genres", Type::List),
            ("tags", Type::List),
            ("why", Type::Text),
            ("score", Type::Float),
            ("item", Type::Text),
        ];
        let origin = Origin::Recommend { learner, user, n };
        Some((Feed { tables, filters, origin }, all.map(|(name, ty)| Column::optional(name, ty)).into()))
    }

    /// A value, or a `$filter`, which is then added to `filters`.
    fn value_or_filter(&mut self, text: &Text, scope: &Scope<'_>, filters: &mut Vec<String>) -> Option<String> {
        if let Some(name) = text.strip_prefix('$') {
            self.find_filter(name, text, scope.dashboard)?;
            filters.push(name.to_owned());
        }
        Some(text.to_string())
    }

    pub(super) fn find_filter<'a>(&mut self, name: &str, at: &Text, of: &'a DashboardSpec) -> Option<&'a FilterSpec> {
        let found = of.filters.iter().find(|(known, _)| known.value == name).map(|(_, filter)| filter);
        let hint = match of.filters.keys().map(|known| &**known) {
            _ if of.filters.is_empty() => "add it under the dashboard's `filters:`".to_owned(),
            known => nearest(name, known),
        };
        self.expect(found, at, format!("there is no filter `{name}`"), hint)
    }
}
