//! Takes a panel and the columns of its rows, and gives the columns that it draws and a live panel's default order.

use tidemark_schema::columns;
use tidemark_schema::columns::{RANK, WINDOW_END, WINDOW_START};
use tidemark_types::Column;

use super::Compiler;
use super::feed::DashboardScope;
use crate::dashboard::{Origin, Plot};
use crate::spec::{PanelKind, PanelSpec};

/// The columns of a live panel's window, by their role.
pub(super) struct LiveColumns {
    /// The columns to show by default: all but the status columns, such as `final`. A panel of only the current window
    /// also leaves out its start and end, which all rows share.
    pub shown: Vec<Column>,
    /// The columns of the window's `select`.
    results: Vec<Column>,
    /// The columns that tell the panel's rows apart: `window_start` if it shows several windows, and then the columns
    /// of `by`, except those that its `where` fixes to one value.
    identity: Vec<String>,
}

impl LiveColumns {
    pub fn of(origin: &Origin, scope: &DashboardScope<'_>) -> Option<Self> {
        let Origin::Live { window, only_current, matching, .. } = origin else { return None };
        let window = scope.windows.iter().find(|candidate| candidate.table.name == *window)?;
        let is_hidden = |name: &str| {
            columns::status().iter().any(|column| column.name == name)
                || (*only_current && [WINDOW_START, WINDOW_END].contains(&name))
        };
        let has_default = |filter: &str| {
            scope.dashboard.filters.iter().any(|(name, spec)| name.value == filter && spec.default.is_some())
        };
        // `where` fixes a column with a literal, or with a `$filter` that has a default and so always has a value.
        let is_fixed =
            |name: &str| matching.get(name).is_some_and(|value| value.strip_prefix('$').is_none_or(has_default));
        let shows_several_windows = !only_current && !window.shape.is_running();
        let time = shows_several_windows.then_some(WINDOW_START);
        let identity = time.into_iter().chain(window.by.iter().map(|(column, _)| column.name.as_str()));
        Some(Self {
            shown: window.table.columns.iter().filter(|column| !is_hidden(&column.name)).cloned().collect(),
            results: window.select.iter().map(|(column, _)| column.clone()).collect(),
            identity: identity.filter(|name| !is_fixed(name)).map(str::to_owned).collect(),
        })
    }

    /// The identity columns in which two rows could differ and still look the same in a chart of the `drawn` columns.
    /// Drawing `window_end` stands in for `window_start`, and drawing `rank` stands in for all the columns of `by`.
    fn unseen(&self, drawn: &[&String]) -> Vec<&String> {
        let is_drawn = |name: &str| drawn.iter().any(|column| *column == name);
        let is_seen = |name: &str| is_drawn(name) || is_drawn(if name == WINDOW_START { WINDOW_END } else { RANK });
        self.identity.iter().filter(|name| !is_seen(name)).collect()
    }
}

impl Compiler {
    pub(super) fn plot(&mut self, spec: &PanelSpec, columns: &[Column], live: Option<&LiveColumns>) -> Option<Plot> {
        let x = match &spec.x {
            Some(name) => self.column(name, columns)?.name.clone(),
            None => live.and_then(|live| live.identity.first()).or(columns.first().map(|column| &column.name))?.clone(),
        };
        let mut series =
            spec.series.as_ref().and_then(|name| self.column(name, columns)).map(|column| column.name.clone());
        let drawn = Vec::from_iter([&x].into_iter().chain(&series));
        let unseen = live.map_or(Vec::new(), |live| live.unseen(&drawn));
        // A live chart must tell its rows apart. If one column of `by` is left over, it becomes the series.
        match unseen[..] {
            [] => {}
            [only] if series.is_none() && only != WINDOW_START => series = Some(only.clone()),
            [first, ..] => {
                let message = format!("rows that differ only in `{first}` would look the same in this chart");
                self.report(
                    &spec.title,
                    message,
                    "make it `x` or `series`, give it one value in `where`, or use a table",
                );
            }
        }

        let mut y = Vec::new();
        for name in spec.y.iter().flat_map(|names| names.iter()) {
            let column = self.column(name, columns)?;
            let message = format!("`{name}` is not a number");
            self.ensure(column.ty.is_numeric(), name, message, "a chart's `y` has numbers")?;
            y.push(column.name.clone());
        }
        if y.is_empty() {
            for column in live.map_or(columns, |live| &live.results) {
                let is_used = column.name == x || Some(&column.name) == series.as_ref();
                if column.ty.is_numeric() && !is_used {
                    y.push(column.name.clone());
                }
            }
        }
        let hint = "select a column for `x`, and one of numbers for `y`";
        self.require(y.first(), &spec.title, "the chart has no numbers to draw", hint)?;
        if let Some(series) = &series
            && y.len() > 1
        {
            self.report(
                &spec.title,
                format!("a chart with a series for each `{series}` draws one column"),
                "name it in `y`",
            );
        }
        Some(Plot { x, y, series, stack: spec.stack })
    }

    /// The column to sort a live panel by, descending, if no order is given: `window_start` if it shows several
    /// windows, or else a chart's first `y`. Also reports a `figures` panel whose one row this order does not settle.
    pub(super) fn default_sort_column(
        &mut self,
        spec: &PanelSpec,
        live: &LiveColumns,
        plot: Option<&Plot>,
    ) -> Option<String> {
        let time = live.identity.first().filter(|name| *name == WINDOW_START);
        if spec.kind == PanelKind::Figures
            && let Some(key) = live.identity.iter().find(|name| Some(*name) != time)
        {
            let message = format!("figures show one row, and the window has one for each `{key}`");
            self.report(
                &spec.title,
                message,
                "choose it with `sort`, or with a value or a filter's `default` in `where`",
            );
        }
        time.or(plot.and_then(|plot| plot.y.first())).cloned()
    }
}
