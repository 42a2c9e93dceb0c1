"""Rules for IN, EXISTS, ANY, ALL and scalar subqueries, which may refer to the queries around them."""

from dataclasses import dataclass, replace

from .aggregates import DIRECTIONS, aggregate
from .generator import Generator, Rules
from .literals import as_exact
from .logic import OPERATORS, comparable_kind
from .relations import join, link, table
from .syntax import NUMBERS, Expr, Kind, Precedence, comparison, conjunction

RULES = Rules()

STORED_KINDS = (*NUMBERS, Kind.TEXT, Kind.BOOL, Kind.DATE, Kind.TIMESTAMP)


@dataclass(frozen=True)
class Body:
    """A subquery's FROM and WHERE, and a generator of expressions over its rows."""

    sql: str
    rows: Generator


def body(g: Generator, correlated_share: float) -> Body:
    g = g.fork()
    relation = table(g)
    if joined := g.maybe(0.06):
        relation = join(joined, relation, table(joined))
    conditions = []
    for probability in (correlated_share, 0.08):
        if (correlated := g.maybe(probability)) and g.outer_columns:
            outer = g.outer_columns[-1] if correlated.chance(0.1) else g.outer_columns[0]
            operator = "=" if correlated.chance(0.75) else correlated.pick(*OPERATORS)
            if outer:
                conditions.append(link(correlated, list(outer), relation.columns, operator))
    inside = replace(g, outer_columns=[relation.columns, *g.outer_columns], subquery_depth=g.subquery_depth - 1)
    if filtered := inside.maybe(0.4):
        conditions.append(filtered.over(relation.columns, depth=1).condition())
    where = f" WHERE {conjunction(conditions)}" if conditions else ""
    return Body(f"FROM {relation.sql}{where}", inside.over(relation.columns, depth=1).without_subqueries())


def having(rows: Generator) -> str:
    total = aggregate(replace(rows, depth=0), Kind.INT)
    return f" HAVING {comparison(total, rows.pick(*OPERATORS), rows.literal(Kind.INT))}"


def slice_of_rows(g: Generator) -> str:
    return g.pick(" LIMIT 1", " LIMIT 2", " LIMIT 3", " LIMIT 5", " LIMIT 2 OFFSET 1", " OFFSET 1", " OFFSET 2")


def one_column(g: Generator, kind: Kind, correlated_share: float) -> str:
    """A query with one column and any number of rows."""
    g = g.fork()
    source = body(g, correlated_share)
    rows = source.rows
    if grouped := rows.maybe(0.17):
        key = grouped.leaf(kind)
        clause = having(grouped) if grouped.chance(0.5) else ""
        if grouped.chance(0.5):
            return f"SELECT {key} {source.sql} GROUP BY {key}{clause}"
        group_by = f" GROUP BY {grouped.leaf(grouped.leaf_kind())}" if grouped.chance(0.6) else ""
        return f"SELECT {aggregate(grouped, kind)} {source.sql}{group_by}{clause}"
    distinct = "DISTINCT " if g.maybe(0.1) else ""
    sql = f"SELECT {distinct}{rows.expression(kind, leaf_share=0.8)} {source.sql}"
    if combined := g.maybe(0.07):
        other = body(combined, correlated_share / 3)
        operator = combined.pick("UNION", "UNION ALL", "UNION", "UNION ALL", "INTERSECT", "EXCEPT")
        sql += f" {operator} SELECT {other.rows.leaf(kind)} {other.sql}"
    if limited := g.maybe(0.1):
        sql += f" ORDER BY 1{limited.pick(*DIRECTIONS)}{slice_of_rows(limited)}"
    return sql


def left_side(g: Generator) -> Expr:
    own = g.fork()
    kind = own.leaf_kind(STORED_KINDS) if own.chance(0.6) else Kind.INT
    if own.chance(0.15):
        return Expr("CAST(NULL AS bigint)", Kind.INT) if own.chance(0.15) else own.literal(kind)
    return as_exact(own.without_subqueries().expression(kind, leaf_share=0.8))


def column_kind_for(g: Generator, left: Expr) -> Kind:
    kind = comparable_kind(g.fork(), left.kind)
    return kind if kind in STORED_KINDS else left.kind


@RULES.add(9, Kind.BOOL, is_subquery=True)
def in_subquery(g: Generator) -> Expr:
    left = left_side(g)
    query = one_column(g, column_kind_for(g, left), correlated_share=0.4)
    level = Precedence.MEMBERSHIP
    return Expr(f"{left.above(level)} {g.pick('', 'NOT ')}IN ({query})", Kind.BOOL, level)


@RULES.add(3.5, Kind.BOOL, is_subquery=True)
def quantified_comparison(g: Generator) -> Expr:
    left = left_side(g)
    query = one_column(g, column_kind_for(g, left), correlated_share=0.35)
    level = Precedence.COMPARISON
    return Expr(f"{left.above(level)} {g.pick(*OPERATORS)} {g.pick('ANY', 'ALL')} ({query})", Kind.BOOL, level)


@RULES.add(8, Kind.BOOL, is_subquery=True)
def exists(g: Generator) -> Expr:
    if complicated := g.maybe(0.3):
        query = one_column(complicated, complicated.pick(*STORED_KINDS), correlated_share=0.85)
    else:
        query = f"SELECT 1 {body(g, correlated_share=0.85).sql}"
        # Which rows are skipped is open, but not whether any are left.
        if limited := g.maybe(0.15):
            query += " LIMIT 0" if limited.chance(0.1) else slice_of_rows(limited)
    if g.chance(0.5):
        return Expr(f"NOT EXISTS ({query})", Kind.BOOL, Precedence.NOT)
    return Expr(f"EXISTS ({query})", Kind.BOOL)


def scalar(g: Generator, kind: Kind) -> Expr:
    source = body(g, correlated_share=0.6)
    rows = source.rows
    if kind != Kind.RATIO and rows.chance(0.2):
        value = rows.expression(kind, leaf_share=0.8)
        offset = " OFFSET 1" if rows.maybe(0.2) else ""
        return value.retold(f"(SELECT {value} {source.sql} ORDER BY 1{rows.pick(*DIRECTIONS)} LIMIT 1{offset})")
    value = aggregate(rows, kind)
    if computed := rows.maybe(0.15):
        # An expression over the aggregate must also be computed where the subquery finds no rows.
        forms = ("{} + 1", "coalesce({}, 0)") if kind in NUMBERS else ("coalesce({0}, {0})",)
        value = value.retold(computed.pick(*forms).format(value))
    restricted = rows.maybe(0.08)
    return value.retold(f"(SELECT {value} {source.sql}{having(restricted) if restricted else ''})")


@RULES.add(7, Kind.INT, is_subquery=True)
@RULES.add(2, Kind.DECIMAL, Kind.FLOAT, Kind.RATIO, Kind.TEXT, Kind.DATE, Kind.TIMESTAMP, is_subquery=True)
def scalar_subquery(g: Generator) -> Expr:
    return scalar(g, g.kind)


@RULES.add(5, Kind.BOOL, is_subquery=True)
def scalar_comparison(g: Generator) -> Expr:
    left = left_side(g)
    is_average = left.kind in NUMBERS and g.chance(0.2)
    return comparison(left, g.pick(*OPERATORS), scalar(g, Kind.RATIO if is_average else column_kind_for(g, left)))


@RULES.add(2.5, Kind.BOOL, is_subquery=True)
def count_comparison(g: Generator) -> Expr:
    """A correlated count is 0 where the join that an optimiser makes of it has no row."""
    query = f"SELECT count(*) {body(g, correlated_share=0.95).sql}"
    tested = g.leaf(Kind.INT) if g.chance(0.3) else Expr(g.pick("0", "0", "1", "2"), Kind.INT)
    if g.chance(0.6):
        return comparison(Expr(f"({query})", Kind.INT), g.pick(*OPERATORS), tested)
    level = Precedence.MEMBERSHIP
    return Expr(f"{tested.above(level)} {g.pick('', 'NOT ')}IN ({query})", Kind.BOOL, level)
