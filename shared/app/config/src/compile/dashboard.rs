//! Takes the `dashboards` section as written, and gives [`Dashboard`]s with their filters and panels.

use std::collections::HashSet;
use std::sync::Arc;

use tidemark_expr::Planner;
use tidemark_plan::Window;
use tidemark_types::{Column, nearest};

use super::Compiler;
use super::feed::DashboardScope;
use super::plot::LiveColumns;
use crate::Product;
use crate::dashboard::{Dashboard, Drill, Filter, Origin, Panel};
use crate::spec::{DashboardSpec, FilterSpec, FilterType, PanelKind, PanelSpec, PipelineSpec, Text, Width};

/// Each live window takes one of the six connections that a browser opens to a server.
const MAX_LIVE_WINDOWS: usize = 4;

impl Compiler {
    pub(super) fn dashboards(
        &mut self,
        spec: &PipelineSpec,
        products: &[Arc<Product>],
        windows: &[Arc<Window>],
    ) -> Vec<Dashboard> {
        // Dashboards are skipped after any mistake, or each panel would report a table that failed to compile as
        // missing.
        if spec.dashboards.is_empty() || !self.problems.is_empty() {
            return Vec::new();
        }
        let planner = &Planner::new(&self.pipeline);
        for product in products {
            planner.add(&product.table.name, &product.table.stored_columns());
        }
        let dashboard = |(name, dashboard): (&Text, &DashboardSpec)| {
            self.dashboard(name, spec, &DashboardScope { dashboard, products, windows, planner })
        };
        spec.dashboards.iter().filter_map(dashboard).collect()
    }

    fn dashboard(&mut self, name: &Text, pipeline: &PipelineSpec, scope: &DashboardScope<'_>) -> Option<Dashboard> {
        let spec = scope.dashboard;
        self.check_plain_name(name, "dashboard");
        self.require(spec.panels.first(), name, format!("`{name}` has no panels"), "add one under `panels:`");
        let live = HashSet::<_>::from_iter(spec.panels.iter().filter_map(|panel| panel.live.as_deref()));
        if live.len() > MAX_LIVE_WINDOWS {
            let message = format!("`{name}` shows over {MAX_LIVE_WINDOWS} live windows");
            self.report(name, message, "a browser has only six connections; move some to another dashboard");
        }
        for (name, view) in &spec.views {
            self.check_plain_name(name, "query");
            let is_free = scope.products.iter().all(|product| product.table.name != name.value);
            // A bad view ends the dashboard, because every panel that reads the view would report it again.
            self.ensure(is_free, name, format!("`{name}` is the name of a table"), "choose another")?;
            self.query_feed(view, scope)?;
        }
        Some(Dashboard {
            name: name.to_string(),
            title: spec.title.as_ref().map_or_else(|| heading(name), Text::to_string),
            description: spec.description.as_ref().map(Text::to_string),
            filters: spec.filters.iter().map(|(name, filter)| self.filter(name, filter, scope)).collect(),
            panels: spec.panels.iter().filter_map(|panel| self.panel(panel, name, pipeline, scope)).collect(),
        })
    }

    fn filter(&mut self, name: &Text, spec: &FilterSpec, scope: &DashboardScope<'_>) -> Filter {
        self.check_plain_name(name, "filter");
        if spec.values.is_some() && spec.options.is_some() {
            self.report(name, format!("`{name}` has both `values` and `options`"), "remove one of them");
        }
        for value in spec.values.iter().flatten().chain(&spec.default) {
            self.check_value(value, spec.ty, "the filter's");
        }
        let values = spec.values.as_ref().map(|values| Vec::from_iter(values.iter().map(Text::to_string)));
        if let Some((default, values)) = spec.default.as_ref().zip(values.as_ref()) {
            let hint = nearest(default, values.iter().map(String::as_str));
            let found = values.iter().find(|value| **value == default.value);
            self.require(found, default, format!("`{default}` is not among the `values`"), hint);
        }
        Filter {
            name: name.to_string(),
            label: spec.label.as_ref().map_or_else(|| heading(name), Text::to_string),
            ty: spec.ty,
            values,
            options: spec.options.as_ref().and_then(|sql| self.query_feed(sql, scope)).map(|(feed, _)| feed),
            default: spec.default.as_ref().map(Text::to_string),
        }
    }

    /// Checks that `value` parses as `ty`. `whose` says in the message where the type comes from, as in "the filter's".
    pub(super) fn check_value(&mut self, value: &Text, ty: FilterType, whose: &str) {
        let (fits, hint) = match ty {
            FilterType::Text => (!value.is_empty(), "give it some text"),
            FilterType::Int => (value.parse::<i64>().is_ok(), "write it like 10"),
            FilterType::Float => (value.parse().is_ok_and(f64::is_finite), "write it like 2.5"),
            FilterType::Date => (value.parse::<chrono::NaiveDate>().is_ok(), "write it like 2026-03-01"),
        };
        self.ensure(fits, value, format!("`{value}` is not of {whose} type"), hint);
    }

    /// Checks that a filter of type `ty` can be set from a column's values, and be compared with them.
    pub(super) fn check_filter_type(&mut self, filter: &str, ty: FilterType, column: &Column, at: &Text) {
        let expected = FilterType::holding(column.ty);
        let widens = ty == FilterType::Float && expected == FilterType::Int;
        if ty != expected && !widens {
            let message = format!("the filter `{filter}` does not suit `{}`, whose type is {}", column.name, column.ty);
            let hint = format!("give the filter `type: {expected:?}`, or use another column").to_lowercase();
            self.report(at, message, hint);
        }
    }

    fn panel(
        &mut self,
        spec: &PanelSpec,
        dashboard: &Text,
        pipeline: &PipelineSpec,
        scope: &DashboardScope<'_>,
    ) -> Option<Panel> {
        let (mut feed, feed_columns) = self.feed(spec, scope)?;
        let is_chart = matches!(spec.kind, PanelKind::Bar | PanelKind::Line);
        if !is_chart {
            let chart_keys = [("x", spec.x.is_some()), ("y", spec.y.is_some()), ("series", spec.series.is_some())];
            self.refuse_keys(spec, &chart_keys, "`type: bar` and `type: line`");
        }
        if spec.kind != PanelKind::Bar {
            self.refuse_keys(spec, &[("stack", spec.stack)], "`type: bar`");
        }
        if is_chart {
            self.refuse_keys(spec, &[("columns", spec.columns.is_some())], "tables and figures");
        }

        let live = LiveColumns::of(&feed.origin, scope);
        let plot = if is_chart { Some(self.plot(spec, &feed_columns, live.as_ref())?) } else { None };
        let columns = match &spec.columns {
            Some(names) => {
                let found = names.iter().filter_map(|name| self.column(name, &feed_columns));
                Some(found.map(|column| column.name.clone()).collect())
            }
            None => live.as_ref().map(|live| live.shown.iter().map(|column| column.name.clone()).collect()),
        };
        if let (Origin::Live { sort: sort @ None, .. }, Some(live)) = (&mut feed.origin, &live) {
            *sort = self.default_sort_column(spec, live, plot.as_ref()).map(|column| (column, true));
        }
        let default_width = if spec.kind == PanelKind::Figures { Width::Full } else { Width::Half };
        Some(Panel {
            title: spec.title.to_string(),
            note: spec.note.as_ref().map(Text::to_string),
            kind: spec.kind,
            width: spec.width.unwrap_or(default_width),
            drill: self.drill(spec, dashboard, pipeline, &feed_columns),
            feed,
            plot,
            columns,
        })
    }

    /// Reports keys that this panel must not have. Each of `keys` comes with whether the panel has it, and `purpose`
    /// says which panels they are for.
    pub(super) fn refuse_keys(&mut self, spec: &PanelSpec, keys: &[(&str, bool)], purpose: &str) {
        for (key, _) in keys.iter().filter(|(_, is_given)| *is_given) {
            self.report(&spec.title, format!("this panel takes no `{key}`"), format!("remove it: it is for {purpose}"));
        }
    }

    /// Compiles what a click on the panel does: it sets filters of the dashboard `to` from the clicked row's `columns`.
    /// `dashboard` is the panel's own, which is the default for `to`.
    fn drill(
        &mut self,
        spec: &PanelSpec,
        dashboard: &Text,
        pipeline: &PipelineSpec,
        columns: &[Column],
    ) -> Option<Drill> {
        if spec.drill.is_empty() {
            self.refuse_keys(spec, &[("to", spec.to.is_some())], "panels with `drill`");
            return None;
        }
        if spec.kind == PanelKind::Figures {
            self.refuse_keys(spec, &[("drill", true)], "charts and tables");
        }
        let to = spec.to.as_ref().unwrap_or(dashboard);
        let target = pipeline.dashboards.iter().find(|(name, _)| name.value == to.value);
        let hint = nearest(to, pipeline.dashboards.keys().map(|name| &**name));
        let (_, target) = self.require(target, to, format!("there is no dashboard `{to}`"), hint)?;
        let setting = |(filter, column): (&Text, &Text)| {
            let ty = self.find_filter(filter, filter, target)?.ty;
            let column = self.column(column, columns)?;
            self.check_filter_type(filter, ty, column, filter);
            Some((filter.to_string(), column.name.clone()))
        };
        Some(Drill { to: to.to_string(), set: spec.drill.iter().filter_map(setting).collect() })
    }
}

/// Turns a name into a heading: `top_movies` gives `Top movies`.
fn heading(name: &str) -> String {
    let mut letters = name.chars().map(|c| if c == '_' { ' ' } else { c });
    letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters).collect()
}
