"""Whole queries. The columns of each are called `c1`, `c2` and so on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .aggregates import DIRECTIONS, aggregate, aggregate_kind, window_function
from .generator import Generator
from .logic import SORTABLE
from .relations import Relation, join, table, tables, values
from .subqueries import STORED_KINDS, slice_of_rows
from .syntax import NUMBERS, Expr, Kind, one_of

COLUMN_REFERENCE = re.compile(r"\b[a-z]\w*\.[a-z]")


@dataclass(frozen=True)
class Query:
    sql: str
    columns: list[Expr]
    # Whether ORDER BY leaves only equal rows tied.
    is_ordered: bool = False


def column_names(count: int) -> list[str]:
    return [f"c{number}" for number in range(1, count + 1)]


def select_list(columns: Sequence[Expr]) -> str:
    return ", ".join(f"{column} AS {name}" for column, name in zip(columns, column_names(len(columns)), strict=True))


def shown_expression(g: Generator, leaf_share: float) -> Expr:
    is_computed = g.chance(0.2)
    kind = g.pick(Kind.RATIO, Kind.RATIO, Kind.ESTIMATE, Kind.LOCAL_TIME) if is_computed else g.leaf_kind()
    return g.expression(kind, leaf_share)


def from_where(g: Generator, relation: Relation, where_share: float) -> str:
    filtered = g.maybe(where_share)
    where = f" WHERE {rows_of(filtered, relation, depth=2).condition()}" if filtered else ""
    return f"FROM {relation.sql}{where}"


def rows_of(g: Generator, relation: Relation, depth: int) -> Generator:
    return replace(g.over(relation.columns, depth), outer_columns=[relation.qualified_columns()])


def is_sortable(columns: Sequence[Expr]) -> bool:
    return all(column.kind in SORTABLE for column in columns)


def total_order(g: Generator, names: Sequence[str]) -> str:
    return ", ".join(name + g.pick(*DIRECTIONS) for name in names)


def projection(g: Generator, relation: Relation) -> Query:
    """Mostly a test of expressions."""
    rows = rows_of(g, relation, depth=g.pick(1, 2, 2, 3))
    columns = [shown_expression(rows, leaf_share=0.03)]
    if second := rows.maybe(0.6):
        columns.append(shown_expression(replace(second, depth=1), leaf_share=0.7))
    distinct = "DISTINCT " if g.maybe(0.12) and is_sortable(columns) else ""
    return Query(f"SELECT {distinct}{select_list(columns)} {from_where(g, relation, 0.15)}", columns)


def selection(g: Generator, relation: Relation) -> Query:
    """Mostly a test of conditions and joins."""
    rows = rows_of(g, relation, depth=0)
    columns = [rows.leaf(rows.leaf_kind()) for _ in range(g.pick(1, 2, 2))]
    return Query(f"SELECT {select_list(columns)} {from_where(g, relation, 0.9)}", columns)


def distinct_on(g: Generator, relation: Relation) -> Query:
    rows = rows_of(g, relation, depth=0)
    columns = [rows.leaf(rows.leaf_kind(SORTABLE)) for _ in range(g.pick(2, 3))]
    if not all(column in relation.columns for column in columns):
        return selection(g, relation)
    order = total_order(g, [column.sql for column in columns])
    sql = f"SELECT DISTINCT ON ({columns[0]}) {select_list(columns)} {from_where(g, relation, 0.25)} ORDER BY {order}"
    return Query(sql, columns, is_ordered=True)


def grouping(g: Generator, relation: Relation) -> Query:
    rows = rows_of(g, relation, depth=1).without_subqueries()
    keys: list[Expr] = []
    for probability in (0.75, 0.2):
        if (keyed := rows.maybe(probability)) and any(column.kind in SORTABLE for column in relation.columns):
            key = keyed.expression(keyed.leaf_kind(SORTABLE), leaf_share=0.7)
            if key not in keys:
                keys.append(key)
    totals = [aggregate(rows, aggregate_kind(rows))]
    if second := rows.maybe(0.4):
        totals.append(aggregate(second, aggregate_kind(second)))
    plain_keys = [key for key in keys if key in relation.qualified_columns()]
    groups = replace(g.over(totals * 2 + plain_keys, depth=1), outer_columns=[plain_keys])
    first = groups.expression(totals[0].kind, leaf_share=0) if groups.maybe(0.3) else totals[0]
    columns = [*keys, first, *totals[1:]]
    # Without keys, only an aggregate makes the query a grouping.
    if not any(total.sql in column.sql for total in totals for column in columns):
        columns.append(totals[0])
    sql = f"SELECT {select_list(columns)} {from_where(g, relation, 0.25)}{group_by(g.fork(), keys)}"
    if restricted := groups.maybe(0.3):
        sql += f" HAVING {restricted.condition()}"
    return Query(sql, columns)


def group_by(g: Generator, keys: list[Expr]) -> str:
    if not keys:
        return ""
    listed = ", ".join(key.sql for key in keys)
    # Postgres 15 does not sort by a constant key, although subtotals make it null, so it cannot judge such a query.
    if (subtotals := g.maybe(0.15)) and all(COLUMN_REFERENCE.search(key.sql) for key in keys):
        return f" GROUP BY {subtotals.pick('ROLLUP', 'ROLLUP', 'CUBE')} ({listed})"
    positions = ", ".join(str(number) for number in range(1, len(keys) + 1))
    return f" GROUP BY {g.pick(listed, listed, positions)}"


def windowed(g: Generator, relation: Relation) -> Query:
    if not relation.unique_key:
        return projection(g, relation)
    rows = rows_of(g, relation, depth=1)
    functions = [window_function(rows, relation.unique_key)]
    if second := rows.maybe(0.2):
        functions.append(window_function(second, relation.unique_key))
    if computed := rows.maybe(0.25):
        over_functions = computed.over(functions, depth=1).without_subqueries()
        functions = [over_functions.expression(functions[0].kind, leaf_share=0)]
    columns = [Expr(relation.unique_key[0], Kind.INT), *functions]
    return Query(f"SELECT {select_list(columns)} {from_where(g, relation, 0.15)}", columns)


def set_operation(g: Generator) -> Query:
    kinds = [g.pick(Kind.INT, *STORED_KINDS) for _ in range(g.pick(1, 1, 2))]
    first = set_operand(g.fork(), kinds)
    sql = first.sql
    columns = first.columns
    for probability in (1, 0.2):
        if not (more := g.maybe(probability)):
            continue
        # Floats and decimals are not mixed: their common type would not be summable.
        other_kinds = [Kind.INT if kind in NUMBERS and more.chance(0.3) else kind for kind in kinds]
        other = set_operand(more, other_kinds)
        operator = more.pick("UNION", "INTERSECT", "EXCEPT") + more.pick("", " ALL")
        is_swapped = sql == first.sql and more.chance(0.3)
        sql = f"{other.sql} {operator} {sql}" if is_swapped else f"{sql} {operator} {other.sql}"
        columns = [one_of("", list(pair)) for pair in zip(columns, other.columns, strict=True)]
    return Query(sql, columns)


def set_operand(g: Generator, kinds: list[Kind]) -> Query:
    relation = table(g)
    rows = rows_of(g, relation, depth=1).without_subqueries()
    columns = [rows.expression(kind, leaf_share=0.8) for kind in kinds]
    return Query(f"SELECT {select_list(columns)} {from_where(g.without_subqueries(), relation, 0.2)}", columns)


def sorted_query(g: Generator, query: Query, limit_share: float) -> Query:
    if query.is_ordered or not is_sortable(query.columns):
        return query
    names = column_names(len(query.columns))
    if g.chance(0.3):
        names = [name.removeprefix("c") for name in names]
    limited = g.maybe(limit_share)
    g.random.shuffle(names)
    sql = f"{query.sql} ORDER BY {total_order(g, names)}{slice_of_rows(limited) if limited else ''}"
    return Query(sql, query.columns, is_ordered=True)


def select_from(g: Generator, relation: Relation) -> Query:
    [shape] = g.random.choices((projection, selection, grouping, windowed, distinct_on), (30, 32, 22, 13, 3))
    return shape(g.fork(), relation)


def simple_query(g: Generator) -> Query:
    return set_operation(g.fork()) if g.chance(0.09) else select_from(g, tables(g))


def nested_query(g: Generator) -> Query:
    """A query over a derived table, a common table expression or VALUES."""
    if g.chance(0.12):
        return select_from(g, values(g))
    inner = simple_query(g.without_subqueries() if g.chance(0.8) else g.fork())
    if limited := g.maybe(0.2):
        inner = sorted_query(limited, inner, limit_share=1)
    alias = g.statement.new_alias()
    names = column_names(len(inner.columns))
    columns = [column.retold(f"{alias}.{name}") for column, name in zip(inner.columns, names, strict=True)]
    is_common = g.chance(0.45)
    relation = Relation(f"w {alias}" if is_common else f"({inner.sql}) {alias}", columns)
    if joined := g.maybe(0.3):
        other = table(joined)
        relation = join(joined, relation, other) if joined.chance(0.4) else join(joined, other, relation)
    outer = select_from(g, relation)
    return replace(outer, sql=f"WITH w AS ({inner.sql}) {outer.sql}") if is_common else outer


def whole_query(g: Generator) -> Query:
    query = nested_query(g.fork()) if g.chance(0.17) else simple_query(g.fork())
    ordered = g.maybe(0.25)
    return sorted_query(ordered, query, limit_share=0.5) if ordered else query
