//! Which columns a panel draws, and in which order a live one has its rows.

use tidemark_schema::columns;
use tidemark_schema::columns::{RANK, WINDOW_END, WINDOW_START};
use tidemark_types::Column;

use super::Compiler;
use super::feed::Scope;
use crate::dashboard::{Origin, Plot};
use crate::spec::{PanelKind, PanelSpec};

/// What a live panel's window says about its rows.
pub(super) struct Live {
    /// Without the window's bookkeeping, and without times that all rows share.
    pub shown: Vec<Column>,
    results: Vec<Column>,
    /// The columns that tell its rows apart, time first.
    identity: Vec<String>,
}

impl Live {
    pub fn of(origin: &Origin, scope: &Scope<'_>) -> Option<Self> {
        let Origin::Live { window, only_current, matching, .. } = origin else { return None };
        let window = scope.windows.iter().find(|it| it.table.name == *window)?;
        let is_hidden = |name: &str| {
            columns::status().iter().any(|it| it.name == name)
                || (*only_current && [WINDOW_START, WINDOW_END].contains(&name))
        };
        let has_default = |filter: &str| {
            scope.dashboard.filters.iter().any(|(name, it)| name.value == filter && it.default.is_some())
        };
        let is_fixed =
            |name: &str| matching.get(name).is_some_and(|value| value.strip_prefix('$').is_none_or(has_default));
        let time = (!only_current && !window.shape.is_running()).then_some(WINDOW_START);
        let identity = time.into_iter().chain(window.by.iter().map(|(column, _)| column.name.as_str()));
        Some(Self {
            shown: window.table.columns.iter().filter(|it| !is_hidden(&it.name)).cloned().collect(),
            results: window.select.iter().map(|(column, _)| column.clone()).collect(),
            identity: identity.filter(|name| !is_fixed(name)).map(str::to_owned).collect(),
        })
    }

    /// Those of its identity that a chart with these columns would not show.
    fn unseen(&self, drawn: &[&String]) -> Vec<&String> {
        let has = |name: &str| drawn.iter().any(|it| *it == name);
        let is_seen = |name: &str| has(name) || has(if name == WINDOW_START { WINDOW_END } else { RANK });
        self.identity.iter().filter(|name| !is_seen(name)).collect()
    }
}

impl Compiler {
    pub(super) fn plot(&mut self, spec: &PanelSpec, all: &[Column], live: Option<&Live>) -> Option<Plot> {
        let x = match &spec.x {
            Some(name) => self.column(name, all)?.name.clone(),
            None => live.and_then(|live| live.identity.first()).or(all.first().map(|it| &it.name))?.clone(),
        };
        let mut series = spec.series.as_ref().and_then(|name| self.column(name, all)).map(|it| it.name.clone());
        let unseen = live.map_or(Vec::new(), |live| live.unseen(&Vec::from_iter([&x].into_iter().chain(&series))));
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
            let column = self.column(name, all)?;
            let number = Some(column.name.clone()).filter(|_| column.ty.is_numeric());
            y.push(self.expect(number, name, format!("`{name}` is not a number"), "a chart's `y` has numbers")?);
        }
        if y.is_empty() {
            let others = live.map_or(all, |live| &live.results).iter();
            let others = others.filter(|it| it.ty.is_numeric() && it.name != x && Some(&it.name) != series.as_ref());
            y.extend(others.map(|it| it.name.clone()));
        }
        let hint = "select a column for `x`, and one of numbers for `y`";
        self.expect(y.first(), &spec.title, "the chart has no numbers to draw", hint)?;
        if let Some(series) = series.as_ref().filter(|_| y.len() > 1) {
            self.report(
                &spec.title,
                format!("a chart with a series for each `{series}` draws one column"),
                "name it in `y`",
            );
        }
        Some(Plot { x, y, series, stack: spec.stack })
    }

    /// The column that descends where no order is given: the latest rows come first, or else the largest.
    pub(super) fn usual_order(&mut self, spec: &PanelSpec, live: &Live, plot: Option<&Plot>) -> Option<String> {
        let time = live.identity.first().filter(|name| *name == WINDOW_START);
        if let Some(key) = live.identity.iter().find(|name| spec.kind == PanelKind::Figures && Some(*name) != time) {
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
