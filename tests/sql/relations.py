"""What stands in a FROM clause: tables, joins and VALUES."""

from dataclasses import dataclass, replace

from .generator import Generator
from .logic import OPERATORS, SORTABLE, comparable_kind
from .syntax import Expr, Kind, comparison, conjunction
from .tables import COLUMNS, ID, SCHEMA


@dataclass(frozen=True)
class Relation:
    sql: str
    columns: list[Expr]
    # Columns that tell all the rows apart, or none if no such columns are known.
    unique_key: tuple[str, ...] = ()

    def qualified_columns(self) -> list[Expr]:
        """Those that a subquery can name: a bare name would find the subquery's own column."""
        return [column for column in self.columns if "." in column.sql]


def table(g: Generator) -> Relation:
    alias = g.statement.new_alias()
    name = g.pick(*g.statement.table_names, *g.statement.table_names[:2])
    columns = [column.reference(alias) for column in COLUMNS]
    return Relation(f"{SCHEMA}.{name} {alias}", columns, (ID.reference(alias).sql,))


def values(g: Generator) -> Relation:
    alias = g.statement.new_alias()
    kind = g.pick(Kind.TEXT, Kind.INT, Kind.DATE, Kind.BOOL)
    rows = [f"({g.literal(Kind.INT)}, {g.literal(kind)})" for _ in range(g.pick(1, 2, 3))]
    if g.maybe(0.4):
        rows.append(g.pick(f"(NULL, {g.literal(kind)})", f"({g.literal(Kind.INT)}, NULL)"))
    columns = [Expr(f"{alias}.x", Kind.INT), Expr(f"{alias}.y", kind)]
    return Relation(f"(VALUES {', '.join(rows)}) {alias} (x, y)", columns)


def link(g: Generator, left: list[Expr], right: list[Expr], operator: str) -> Expr:
    """Compares a column of one side with a column of the other, or with a literal if none is comparable."""
    g = g.fork()
    right_kinds = {column.kind for column in right}
    sortable = [column for column in left if column.kind in SORTABLE] or [g.literal(Kind.INT)]
    candidates = [column for column in sortable if column.kind in right_kinds] or sortable
    keys = [column for column in candidates if column.sql.endswith(".k")]
    first = g.pick(*(keys if keys and g.chance(0.45) else candidates))
    name = first.sql.partition(".")[2]
    namesakes = [column for column in right if column.sql.endswith(f".{name}") and column.kind == first.kind]
    if namesakes and g.chance(0.7):
        second = g.pick(*namesakes)
    else:
        kind = comparable_kind(g, first.kind)
        second = g.over(right, depth=0).leaf(kind if kind in right_kinds else first.kind)
    return comparison(first, operator, second) if g.chance(0.7) else comparison(second, operator, first)


def join(g: Generator, left: Relation, right: Relation) -> Relation:
    columns = left.columns + right.columns
    unique_key = left.unique_key + right.unique_key if left.unique_key and right.unique_key else ()
    kind = g.pick("JOIN", "JOIN", "INNER JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN", "CROSS JOIN")
    if kind == "CROSS JOIN":
        return Relation(f"{left.sql} {kind} {right.sql}", columns, unique_key)
    # Postgres can only do a full join on an equality.
    operator = "=" if kind == "FULL JOIN" or g.chance(0.8) else g.pick(*OPERATORS)
    conditions = [link(g, left.columns, right.columns, operator)]
    if extra := g.maybe(0.4):
        leaves = extra.pick(left.columns, right.columns, columns)
        conditions.append(extra.over(leaves, depth=1).without_subqueries().condition())
    return Relation(f"{left.sql} {kind} {right.sql} ON {conjunction(conditions)}", columns, unique_key)


def join_using(g: Generator) -> Relation:
    left = table(g)
    right = table(g)
    shared = g.pick(*[COLUMNS[1]] * 4, *COLUMNS)
    kind = g.pick("JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN")
    # The merged column is what differs from a join with ON, so it is listed often enough to be chosen.
    columns = left.columns + right.columns + [shared.reference(None)] * 6
    sql = f"{left.sql} {kind} {right.sql} USING ({shared.name})"
    return Relation(sql, columns, left.unique_key + right.unique_key)


def tables(g: Generator) -> Relation:
    """One table, or a join of up to three relations."""
    g = replace(g.fork(), subquery_depth=0)
    if using := g.maybe(0.05):
        return join_using(using)
    relation = table(g)
    for probability in (0.25, 0.04):
        if joined := g.maybe(probability):
            relation = join(joined, relation, values(joined) if joined.chance(0.12) else table(joined))
    return relation
