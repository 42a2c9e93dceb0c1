//! Takes a window's `top` and `anomaly` as written, and gives the top N and the anomaly detection over its results.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;

use tidemark_plan::{Anomaly, SortKey, TopN};
use tidemark_schema::{Sinks, Table, TableKind, columns};
use tidemark_types::Column;

use super::Compiler;
use crate::spec::{AnomalySpec, Text, TopSpec, WindowSpec};

impl Compiler {
    /// `results` are the columns that can be ranked by: the `key_count` columns of `by`, the window's start and end if
    /// it has them, and the columns of `select`.
    pub(super) fn top(
        &mut self,
        spec: &TopSpec,
        window: &WindowSpec,
        results: &[Column],
        key_count: usize,
    ) -> Option<TopN> {
        let conflicts = [
            (key_count == 0, "`top` has nothing to rank without `by`", "add `by` to the window"),
            (window.session.is_some(), "sessions have no common window to rank within", "use `tumble` or `hop`"),
            (window.anomaly.is_some(), "`top` and `anomaly` do not go together", "give each a window of its own"),
        ];
        for (applies, message, hint) in conflicts {
            if applies {
                self.report(&spec.n, message, hint);
            }
        }
        let n = self.number_in_range(&spec.n, 1..=1000);
        let mut order = Vec::new();
        let terms = spec.by.iter().flat_map(|text| text.split(',').map(|term| (term.trim(), text.line)));
        for (term, line) in terms {
            let term = term.trim_end_matches(" NULLS LAST").trim_end_matches(" nulls last");
            let (name, is_descending) = match term.rsplit_once(' ') {
                Some((name, "asc" | "ASC")) => (name, false),
                Some((name, "desc" | "DESC")) => (name, true),
                _ => (term, true),
            };
            // A term may repeat a formula of `select`, such as `sum(amount)`, in place of that column's name.
            let selected = window.select.iter().find(|(_, formula)| formula.eq_ignore_ascii_case(name.trim()));
            let name = selected.map_or(name.trim(), |(name, _)| name);
            let found = self.column(&Text { value: name.to_owned(), line }, results)?;
            let column = results.iter().position(|column| column == found)?;
            order.push(SortKey { column, is_descending, is_computed: column >= key_count });
        }
        self.require(order.first(), &spec.n, "`top` has nothing to rank by", "name a column of `select` in its `by`")?;
        // Ties are broken by the window's `by` columns, ascending, so that the ranking is always the same.
        order.extend((0..key_count).map(|column| SortKey { column, is_descending: false, is_computed: false }));
        Some(TopN { n: n?, order })
    }

    /// Compiles the rule and its table of alerts. `group` are the columns of `by` and the window's start and end, which
    /// each alert repeats. `selected` are the columns of `select`.
    pub(super) fn anomaly(
        &mut self,
        name: &Text,
        spec: &AnomalySpec,
        window: &Table,
        group: &[Column],
        selected: &[Column],
    ) -> Option<Anomaly> {
        self.reserve_companion_name(name, TableKind::Alerts.as_str());
        let history = spec.history.as_ref().map_or(Some(30), |text| self.number_in_range(text, 2..=1000))?;
        let min_history =
            spec.min_history.as_ref().map_or(Some(history.min(10)), |text| self.number_in_range(text, 2..=history));
        let deviations = spec.deviations.as_ref().map_or(Some(3.0), |text| self.number_in_range(text, 0.1..=1e6));
        let column = self.column(&spec.column, selected)?;
        let message = format!("`{}` is not a number", spec.column);
        self.ensure(column.ty.is_numeric(), &spec.column, message, "watch another")?;
        let alert_columns = columns::alert();
        let is_alert_column = |name: &str| alert_columns.iter().any(|alert| alert.name.eq_ignore_ascii_case(name));
        for taken in group.iter().filter(|key| is_alert_column(&key.name)) {
            let message = format!("`{}` collides with a column of the alerts", taken.name);
            self.report(&spec.column, message, format!("rename it, as in `by: {{other_name: {}}}`", taken.name));
        }
        let companion = self.companion(name, TableKind::Alerts, [group, &alert_columns].concat(), window);
        let table = Table {
            partitioning: window.partitioning.clone(),
            key: window.key.clone(),
            topic: tidemark_schema::Topic { compacted: true, ..companion.topic },
            sinks: Sinks { lake: true, postgres: window.sinks.postgres },
            definition: window.definition.clone(),
            inputs: window.inputs.clone(),
            ..companion
        };
        Some(Anomaly {
            column: column.clone(),
            history,
            min_history: min_history?,
            deviations: deviations?,
            table: Arc::new(table),
        })
    }

    fn number_in_range<T: FromStr + PartialOrd + Display>(
        &mut self,
        text: &Text,
        allowed: RangeInclusive<T>,
    ) -> Option<T> {
        let number = text.parse().ok().filter(|number| allowed.contains(number));
        let hint = format!("give {} to {}", allowed.start(), allowed.end());
        self.require(number, text, format!("`{text}` is not allowed here"), hint)
    }
}
