//! A window as batch SQL. Nothing here uses the windows crate: it is the second opinion.

use tidemark_pipeline::spec::Late;
use tidemark_pipeline::{Window, quote};
use tidemark_sql::{Aggregate, Expression, Function};
use tidemark_values::{Span, Type};

use crate::live::Cut;

pub(super) const MOVING: &str = "_moving";

/// The column with the sum of the absolute values that went into an aggregate of floats, which bounds its rounding.
pub(super) fn magnitude(aggregate: usize) -> String {
    format!("_magnitude_{aggregate}")
}

fn micros(span: Span) -> u128 {
    span.duration().as_micros()
}

/// Whether a row meets the window's `where`, which is evaluated only if `unless` is false. It goes through an integer
/// because the planner turns a `CASE` of truth values into `AND` and `OR`, which may evaluate both sides.
fn is_selected(window: &Window, unless: &str) -> String {
    let condition = window.condition.as_ref().map_or("true", Expression::sql);
    format!("((CASE WHEN {unless} THEN 0 ELSE CAST({condition} AS INT) END) IS NOT DISTINCT FROM 1)")
}

/// The stream's rows, each with its time, its window's start, whether it is after the cut, and why it was diverted.
fn rows(window: &Window, cut: Option<&Cut>) -> String {
    let (stream, late) = (window.stream.table.sql_name(), window.late.sql_name());
    let time =
        format!("arrow_cast(arrow_cast({}, 'Timestamp(Microsecond, None)'), 'Int64')", quote(&window.stream.time));
    let (size, moving) = (micros(window.size), Cut::is_after(cut));
    format!(
        "(SELECT *, _time - (_time % {size} + {size}) % {size} AS _start
          FROM (SELECT _stream.*, {time} AS _time, {moving} AS {MOVING}, _diverted
                FROM (SELECT _partition AS _p, _offset AS _o, min(_reason) AS _diverted FROM {late} GROUP BY 1, 2)
                RIGHT JOIN {stream} AS _stream ON _partition = _p AND _offset = _o))"
    )
}

/// `CASE` keeps each expression away from the rows that it would fail on.
fn aggregate(index: usize, name: &str, Aggregate { function, argument, filter, .. }: &Aggregate) -> String {
    let value = match (function, argument.ty()) {
        (Function::Sum, Type::Int) => format!("CAST({} AS DECIMAL(38, 0))", argument.sql()),
        (Function::Avg, _) => format!("CAST({} AS DOUBLE)", argument.sql()),
        _ => argument.sql().to_owned(),
    };
    let filter = filter.as_ref().map_or("true", Expression::sql);
    let (call, value) = (function.name(), format!("CASE WHEN _counted THEN CASE WHEN {filter} THEN {value} END END"));
    let rounds = matches!((function, argument.ty()), (Function::Avg, _) | (Function::Sum, Type::Float));
    let size = if rounds { format!(", {call}(abs({value})) AS {}", magnitude(index)) } else { String::new() };
    format!("{call}({value}) AS {}{size}", quote(name))
}

/// Every group: its key, its aggregates, and whether it is still moving.
pub(super) fn groups(window: &Window, cut: Option<&Cut>) -> String {
    let by: String = window.by.iter().map(|column| quote(&column.name) + ", ").collect();
    let select = window.aggregates.iter().enumerate().map(|(index, (name, call))| aggregate(index, name, call));
    let (select, rows) = (select.collect::<Vec<_>>().join(", "), rows(window, cut));
    let counted = is_selected(window, &format!("{MOVING} OR _diverted IS NOT NULL"));
    format!(
        "SELECT {by} _start AS window_start, {select}, bool_or(_after) AS {MOVING}
         FROM (SELECT *, {MOVING} AS _after, {counted} AS _counted FROM {rows})
         GROUP BY {by} _start HAVING bool_or(_after OR _counted)"
    )
}

/// The partition and offset of each row that is in the late table but was not late, or the other way round.
pub(super) fn misjudged(window: &Window, cut: Option<&Cut>) -> String {
    let passed_by = format!(
        "max(_time) OVER (PARTITION BY _partition ORDER BY _offset ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
         - {} - (_start + {})",
        micros(window.delay),
        micros(window.size)
    );
    let too_late = match (window.on_late, window.amend_for) {
        (Late::Divert, _) => format!("{passed_by} >= 0"),
        (Late::Amend, Some(grace)) => format!("{passed_by} > {}", micros(grace)),
        (Late::Amend, None) => "false".to_owned(),
    };
    let excused = format!("({MOVING} OR coalesce(_diverted NOT LIKE 'late:%', false))");
    let (rows, selected) = (rows(window, cut), is_selected(window, &excused));
    format!(
        "SELECT _partition, _offset FROM (SELECT *, {too_late} AS _too_late FROM {rows})
         WHERE NOT {excused} AND (_diverted IS NOT NULL) <> (coalesce(_too_late, false) AND {selected})"
    )
}

/// The partition and offset of each row before the cut that the late table has twice, or that the stream does not have.
pub(super) fn surplus(window: &Window, cut: Option<&Cut>) -> String {
    let (stream, late, moving) = (window.stream.table.sql_name(), window.late.sql_name(), Cut::is_after(cut));
    // The late table keeps a row that a later load has replaced.
    let is_stray = if window.stream.table.replacing.is_empty() { "count(_o) = 0" } else { "false" };
    format!(
        "SELECT _partition, _offset FROM {late}
         LEFT JOIN (SELECT _partition AS _p, _offset AS _o FROM {stream}) ON _partition = _p AND _offset = _o
         WHERE NOT {moving} GROUP BY 1, 2 HAVING count(*) > 1 OR {is_stray}"
    )
}
