"""Aggregates and window functions. Their answers never depend on the order in which an engine reads the rows."""

from collections.abc import Sequence
from dataclasses import replace

from .arithmetic import with_known_scale
from .dialect import EXTRA_QUOTIENT_DIGITS, Difference, enclose, spell_as
from .generator import Generator
from .logic import SORTABLE
from .syntax import NUMBERS, Expr, Kind

SPREADS = ("stddev", "variance", "stddev_samp", "stddev_pop", "var_samp", "var_pop")
DIRECTIONS = ("", "", "", " DESC", " DESC", " ASC", " NULLS FIRST", " DESC NULLS LAST")
FRAMES = (
    "UNBOUNDED PRECEDING AND CURRENT ROW",
    "UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING",
    "CURRENT ROW AND UNBOUNDED FOLLOWING",
    "{0} PRECEDING AND CURRENT ROW",
    "{0} PRECEDING AND {0} FOLLOWING",
    "UNBOUNDED PRECEDING AND {0} PRECEDING",
    "{0} FOLLOWING AND UNBOUNDED FOLLOWING",
)


def aggregate(g: Generator, kind: Kind, over: str = "") -> Expr:
    """An aggregate whose result has this kind. With an `OVER` clause, it is a window function."""
    g = g.without_subqueries()
    filtered = g.maybe(0.15)
    suffix = (f" FILTER (WHERE {replace(filtered, depth=1).condition()})" if filtered else "") + over
    allows_distinct = not over and not g.statement.is_streaming
    distinct = "DISTINCT " if g.maybe(0.15) and allows_distinct else ""
    if kind == Kind.INT and g.chance(0.5):
        return count(g, suffix, allows_distinct=not over)
    if kind == Kind.ESTIMATE:
        argument = spell_as(Difference.FLOAT_AVERAGE, g.expression(g.pick(*NUMBERS)).sql, "float8")
        return Expr(f"{g.pick(*SPREADS)}({argument}){suffix}", kind)
    if kind == Kind.RATIO:
        return float_average(g, distinct, suffix)
    value = g.expression(kind, leaf_share=0.7)
    if kind == Kind.DECIMAL and not g.statement.is_streaming and g.chance(0.25):
        return decimal_average(g, value, distinct, suffix)
    if kind in NUMBERS and g.chance(0.6):
        total = f"sum({distinct}{value}){suffix}"
        return value.retold(spell_as(Difference.INTEGER_SUM, total, "bigint") if kind == Kind.INT else total)
    if kind == Kind.BOOL:
        return value.retold(f"{g.pick('bool_and', 'bool_or')}({value}){suffix}")
    if kind == Kind.TEXT and allows_distinct and g.chance(0.5):
        column = g.leaf(kind)
        return Expr(f"string_agg({distinct}{column}, ',' ORDER BY {column}{g.pick(*DIRECTIONS)}){suffix}", kind)
    return value.retold(f"{g.pick('min', 'max')}({value}){suffix}")


def count(g: Generator, suffix: str, allows_distinct: bool) -> Expr:
    if g.chance(0.55):
        return Expr(f"count(*){suffix}", Kind.INT)
    distinct = "DISTINCT " if allows_distinct and g.chance(0.5) else ""
    return Expr(f"count({distinct}{g.expression(g.leaf_kind(SORTABLE), leaf_share=0.7)}){suffix}", Kind.INT)


def float_average(g: Generator, distinct: str, suffix: str) -> Expr:
    value = g.expression(g.pick(*(NUMBERS if g.statement.is_streaming else (Kind.INT, Kind.FLOAT))), leaf_share=0.7)
    if value.kind == Kind.DECIMAL:
        return Expr(spell_as(Difference.FLOAT_AVERAGE, f"avg({value}){suffix}", "float8"), Kind.ESTIMATE)
    argument = spell_as(Difference.FLOAT_AVERAGE, value.sql, "float8") if value.kind == Kind.INT else value.sql
    return Expr(f"avg({distinct}{argument}){suffix}", Kind.RATIO)


def decimal_average(g: Generator, value: Expr, distinct: str, suffix: str) -> Expr:
    # The rules leave open whether the zero of a literal such as `1.0` counts as a digit.
    value = with_known_scale(g, replace(value, scale_is_known=value.scale_is_known and not value.has_fraction_literal))
    scale = value.scale + EXTRA_QUOTIENT_DIGITS
    # Postgres rounds an average to the scale of its input, so that must lie far beyond the cut.
    argument = spell_as(Difference.DECIMAL_AVERAGE, value.sql, "numeric(120,60)")
    sql = enclose(Difference.DECIMAL_AVERAGE, "trunc(", f"avg({distinct}{argument}){suffix}", f", {scale})")
    return Expr(sql, Kind.DECIMAL, scale=scale)


def aggregate_kind(g: Generator) -> Kind:
    return g.pick(Kind.INT, Kind.INT, Kind.DECIMAL, Kind.RATIO, Kind.ESTIMATE, *[g.leaf_kind(SORTABLE)] * 4)


def window_function(g: Generator, unique_key: Sequence[str]) -> Expr:
    """`unique_key` tells all the rows apart."""
    g = g.without_subqueries()
    partitioned = g.maybe(0.55)
    partition = f"PARTITION BY {partitioned.leaf(partitioned.leaf_kind())} " if partitioned else ""
    sort_key = g.leaf(g.leaf_kind(SORTABLE))
    with_ties = f"{partition}ORDER BY {sort_key}{g.pick(*DIRECTIONS)}"
    without_ties = ", ".join([with_ties, *unique_key])
    row_frame = f"{without_ties} ROWS BETWEEN {g.pick(*FRAMES).format(g.pick(1, 2))}"
    value = g.expression(g.leaf_kind(SORTABLE), leaf_share=0.8)
    match g.pick("rank", "number", "offset", "value", "aggregate", "aggregate", "aggregate"):
        case "rank":
            name = g.pick("rank", "rank", "dense_rank", "dense_rank", "percent_rank", "cume_dist")
            return Expr(f"{name}() OVER ({with_ties})", Kind.INT if name in ("rank", "dense_rank") else Kind.RATIO)
        case "number":
            return Expr(f"{g.pick('row_number()', 'row_number()', 'ntile(3)')} OVER ({without_ties})", Kind.INT)
        case "offset":
            default = g.literal(Kind.INT if value.kind in NUMBERS else value.kind)
            arguments = g.pick("", ", 2", f", 1, {default}")
            return value.retold(f"{g.pick('lag', 'lead')}({value}{arguments}) OVER ({without_ties})")
        case "value":
            call = g.pick(f"first_value({value})", f"last_value({value})", f"nth_value({value}, 2)")
            return value.retold(f"{call} OVER ({g.pick(without_ties, row_frame)})")
        case _:
            group_frame = f"{with_ties} GROUPS BETWEEN {g.pick(*FRAMES).format(1)}"
            range_frame = f"{with_ties} RANGE BETWEEN {range_bounds(g, sort_key.kind)}"
            window = g.pick(partition.strip(), with_ties, row_frame, row_frame, group_frame, range_frame)
            return aggregate(g, aggregate_kind(g), f" OVER ({window})")


def range_bounds(g: Generator, kind: Kind) -> str:
    if kind in (Kind.TEXT, Kind.BOOL, Kind.RATIO):
        return g.pick(*(frame for frame in FRAMES if "{0}" not in frame))
    if kind in NUMBERS:
        return g.pick(*FRAMES).format(g.pick("1", "2") if kind == Kind.INT else g.pick("1", "1.5"))
    return g.pick(*FRAMES).format(g.pick("INTERVAL '1 day'", "INTERVAL '30 days'"))
