//! Takes a window and gives batch SQL that computes it. DataFusion groups and aggregates here, and not the window
//! operators, so that the result is independent of theirs.

use tidemark_expr::{Aggregate, Function, VarianceKind};
use tidemark_plan::{LatePolicy, Window, WindowKind};
use tidemark_schema::quote;
use tidemark_types::Type;

use super::functions::expressions;
use crate::live::Cut;

/// The column that says whether rows after the cut may still change a group.
pub(super) const MOVING: &str = "_moving";
/// The columns that identify a row of a stream. Rows that came in one message differ only in their line.
const ROW: &str = "_partition AS _p, _offset AS _o, _line AS _l";
const SAME_ROW: &str = "_partition = _p AND _offset = _o AND _line = _l";

/// The column with the magnitude of the floats that went into an aggregate, which bounds its rounding error.
pub(super) fn magnitude(aggregate: usize) -> String {
    format!("_magnitude_{aggregate}")
}

fn where_condition(window: &Window) -> &'static str {
    if window.condition.is_some() { "(_where IS TRUE)" } else { "true" }
}

/// Returns a subquery for the stream's rows. Each has its event time as `_time`, a column for each of the window's
/// expressions, whether it is `_after` the cut, and as `_diverted` its reason in the late table, or null.
fn rows(window: &Window, cut: Option<&Cut>) -> String {
    let stream = window.stream.table.sql_name();
    let late = window.late.sql_name();
    let call = |(name, expression): (String, &tidemark_expr::Expression)| {
        let columns: String = expression.columns().iter().map(|column| quote(&column.name) + ", ").collect();
        format!(", {name}({columns}_offset) AS {name}")
    };
    let calls: String = expressions(window).into_iter().map(call).collect();
    let time = quote(&window.stream.time);
    let moving = Cut::is_after(cut);
    format!(
        "(SELECT _partition, _offset, _line, _time({time}) AS _time, {moving} AS _after, _diverted{calls}
          FROM (SELECT {ROW}, min(_reason) AS _diverted FROM {late} GROUP BY 1, 2, 3)
          RIGHT JOIN {stream} ON {SAME_ROW})"
    )
}

/// Whether an aggregate's last digits can change the output by more than the tolerance for floats: through a rank, an
/// alert, or a formula such as `round(avg(x), 2)`.
fn needs_exact_digits(window: &Window, aggregate: usize) -> bool {
    let formulas = || window.select.iter().map(|(_, formula)| formula);
    window.top.is_some()
        || window.anomaly.is_some()
        || formulas()
            .any(|formula| formula.sole_aggregate.is_none() && formula.aggregates().any(|used| used == aggregate))
        || formulas().any(|formula| formula.expression.columns().iter().any(|column| !column.name.starts_with('_')))
}

/// Returns the select items for an aggregate and, if it has one, its magnitude, each after a comma.
fn aggregate_items(window: &Window, index: usize, aggregate: &Aggregate) -> String {
    let value = match aggregate.filter {
        Some(_) => format!("CASE WHEN _filter_{index} THEN _argument_{index} END"),
        None => format!("_argument_{index}"),
    };
    let float = format!("CAST({value} AS DOUBLE)");
    let first_by = |order| {
        format!("first_value({value} ORDER BY _time {order}, {value} {order}) FILTER (WHERE {value} IS NOT NULL)")
    };
    let suffix = |basis| if basis == VarianceKind::Sample { "samp" } else { "pop" };
    let (call, size) = match (aggregate.function, aggregate.argument.ty()) {
        (Function::Count, _) => (format!("count({value})"), None),
        (Function::Distinct, _) => (format!("count(DISTINCT {value})"), None),
        (Function::Min, _) => (format!("min({value})"), None),
        (Function::Max, _) => (format!("max({value})"), None),
        (Function::First, _) => (first_by("ASC"), None),
        (Function::Last, _) => (first_by("DESC"), None),
        (Function::Sum, Type::Int) => (format!("sum(CAST({value} AS DECIMAL(38, 0)))"), None),
        (Function::Sum, ty) => (format!("sum({value})"), (ty == Type::Float).then(|| format!("sum(abs({value}))"))),
        (Function::Avg, _) => (format!("avg({float})"), Some(format!("avg(abs({float}))"))),
        (Function::Deviation(basis), _) => {
            (format!("stddev_{}({float})", suffix(basis)), Some(format!("avg(abs({float}))")))
        }
        (Function::Variance(basis), _) => {
            let size = format!("avg(abs({float})) * (stddev_pop({float}) + 1e-15 * avg(abs({float})))");
            (format!("var_{}({float})", suffix(basis)), Some(size))
        }
        (Function::ApproxDistinct | Function::Percentile(_), _) => (format!("_own_{index}({value})"), None),
    };
    // DataFusion adds floats plainly, so its last digits depend on the order of the rows.
    let call =
        if size.is_some() && needs_exact_digits(window, index) { format!("_own_{index}({value})") } else { call };
    let size = size.map(|size| format!(", {size} AS {}", magnitude(index))).unwrap_or_default();
    format!(", {call} AS {}{size}", quote(&aggregate.column(index).name))
}

/// Assigns rows to windows. Returns a subquery that has each row once for each of its windows, and an aggregate
/// expression for a window's end. The subquery adds the window's start as `_from`, and `_moves`, which is whether the
/// row makes its group a moving one. `keys` lists the key columns, each followed by a comma.
fn in_windows(window: &Window, rows: &str, keys: &str) -> (String, String) {
    let numbered = |number| {
        format!(
            "(SELECT *, _start(_number) AS _from, _after AS _moves FROM (SELECT *, {number} AS _number FROM {rows}))"
        )
    };
    match window.shape {
        WindowKind::Running => (format!("(SELECT *, 0 AS _from, _after AS _moves FROM {rows})"), "0".to_owned()),
        WindowKind::Grid(grid) if grid.overlap() == 1 => (numbered("_last(_time)"), "_end(max(_number))".to_owned()),
        WindowKind::Grid(_) => {
            // As in `Grid::windows`, a window that would begin together with the next one is left out.
            let all = numbered("unnest(range(_first(_time), _last(_time) + 1))");
            (format!("(SELECT * FROM {all} WHERE _from < _start(_number + 1))"), "_end(max(_number))".to_owned())
        }
        WindowKind::Session(gap) => {
            // A stored session that is still moving may start at any of its rows, depending on which rows the window
            // has seen so far. So each of its rows becomes a moving group of its own, and the comparison accepts any of
            // those starts.
            let gap = gap.micros();
            let by_time = format!("PARTITION BY {keys}1 ORDER BY _time");
            let by_session = format!("PARTITION BY {keys}_number");
            let rows = format!(
                "(SELECT *, CASE WHEN _moves THEN _time ELSE _earliest END AS _from
                  FROM (SELECT *, min(_time) OVER ({by_session}) AS _earliest, bool_or(_after) OVER ({by_session}) AS _moves
                        FROM (SELECT *, sum(_begins) OVER ({by_time}) AS _number
                              FROM (SELECT *, CASE WHEN _time - lag(_time) OVER ({by_time}) < {gap} THEN 0 ELSE 1 END AS _begins
                                    FROM {rows}))))"
            );
            (rows, format!("max(_time) + {gap}"))
        }
    }
}

/// Returns the query for every group: its columns, the result of each aggregate, and whether it is still moving.
pub(super) fn groups(window: &Window, cut: Option<&Cut>) -> String {
    let keys: String = (0..window.by.len()).map(|index| format!("_key_{index}, ")).collect();
    let named =
        window.by.iter().enumerate().map(|(index, (column, _))| format!("_key_{index} AS {}, ", quote(&column.name)));
    let named: String = named.collect();
    let aggregates = window.aggregates.iter().enumerate();
    let results: String = aggregates.map(|(index, aggregate)| aggregate_items(window, index, aggregate)).collect();
    let counted = format!(
        "(SELECT * FROM {} WHERE _after OR (_diverted IS NULL AND {}))",
        rows(window, cut),
        where_condition(window)
    );
    let (rows, end) = in_windows(window, &counted, &keys);
    format!(
        "SELECT {named}_from AS window_start, {end} AS window_end, bool_or(_moves) AS {MOVING}{results}
         FROM {rows} GROUP BY {keys}_from"
    )
}

/// Returns the query for the partition and offset of each row that is in the late table but was not late, or the other
/// way round.
pub(super) fn misjudged_late_rows(window: &Window, cut: Option<&Cut>) -> String {
    let first_end = match window.shape {
        WindowKind::Session(gap) => format!("(_time + {})", gap.micros()),
        _ => "_end(_first(_time))".to_owned(),
    };
    // How far the watermark of the row's partition was past the end of the row's first window when the row came.
    let passed_by = format!(
        "max(_time) OVER (PARTITION BY _partition ORDER BY _offset, _line ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
         - {} - {first_end}",
        window.delay.micros(),
    );
    let too_late = match (window.on_late, window.amend_for) {
        (LatePolicy::Divert, _) => format!("{passed_by} >= 0"),
        (LatePolicy::Amend, Some(grace)) => format!("{passed_by} > {}", grace.micros()),
        (LatePolicy::Amend, None) => "false".to_owned(),
    };
    let rows = rows(window, cut);
    let selected = where_condition(window);
    // Rows that are in the late table for another reason than lateness, such as too long a key, are not judged.
    format!(
        "SELECT _partition, _offset FROM (SELECT *, {too_late} AS _too_late FROM {rows})
         WHERE NOT (_after OR coalesce(_diverted NOT LIKE 'late:%', false))
           AND (_diverted IS NOT NULL) <> (coalesce(_too_late, false) AND {selected})"
    )
}

/// Returns the query for the partition and offset of each row before the cut that the late table has twice, or that the
/// stream does not have.
pub(super) fn surplus_late_rows(window: &Window, cut: Option<&Cut>) -> String {
    let stream = window.stream.table.sql_name();
    let late = window.late.sql_name();
    let moving = Cut::is_after(cut);
    // The late table keeps a row that a later load has replaced.
    let is_stray = if window.stream.table.replacing.is_empty() { "count(_o) = 0" } else { "false" };
    format!(
        "SELECT _partition, _offset FROM {late}
         LEFT JOIN (SELECT {ROW} FROM {stream}) ON {SAME_ROW}
         WHERE NOT {moving} GROUP BY _partition, _offset, _line HAVING count(*) > 1 OR {is_stray}"
    )
}
