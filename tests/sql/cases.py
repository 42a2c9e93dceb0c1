"""A case is a piece of generated SQL, and the place where Tidemark is to run it."""

from dataclasses import dataclass, replace
from enum import StrEnum
from random import Random

from . import arithmetic, logic, strings, subqueries, times
from .aggregates import aggregate
from .generator import Edits, Generator, Statement
from .queries import select_list, shown_expression, whole_query
from .syntax import NUMBERS, Kind
from .tables import COLUMNS, SCHEMA, Table

GRAMMAR = [*arithmetic.RULES, *logic.RULES, *strings.RULES, *subqueries.RULES, *times.RULES]


class Place(StrEnum):
    QUERY = "query"
    MODEL = "model"
    DERIVE = "derive"
    WINDOW = "window"


# The other places cost a `tidemark run` each.
PLACE_WEIGHTS = {Place.QUERY: 90, Place.MODEL: 2, Place.DERIVE: 6, Place.WINDOW: 2}


@dataclass(frozen=True)
class Case:
    place: Place
    # The templates of what Tidemark is given, and of a query that has the same answer. They differ in `derive` and in
    # a window, which take an expression over the first table.
    source: str
    query: str
    column_count: int
    is_ordered: bool
    possible_edits: list[tuple[int, int | None]]


def generate_case(seed: int, index: int, attempt: int, tables: list[Table], edits: Edits) -> Case:
    """The place depends on the index alone. Further attempts are for SQL that Postgres does not answer."""
    [place] = Random(f"place {seed} {index}").choices(list(PLACE_WEIGHTS), list(PLACE_WEIGHTS.values()))
    # A model does not run until one of its inputs has rows.
    table_names = [table.name for table in tables if table.rows or place == Place.QUERY]
    is_streaming = place in (Place.DERIVE, Place.WINDOW)
    statement = Statement(GRAMMAR, table_names, edits, is_streaming)
    g = Generator(statement, Random(f"case {seed} {index} {attempt}"))
    if not is_streaming:
        query = whole_query(replace(g, subquery_depth=g.pick(0, 0, 0, 1, 1, 2)))
        is_ordered = query.is_ordered and place == Place.QUERY
        return Case(place, query.sql, query.sql, len(query.columns), is_ordered, statement.possible_edits)

    row_id, key, *_ = leaves = [column.reference(None) for column in COLUMNS]
    source = f"FROM {SCHEMA}.{tables[0].name}"
    if place == Place.DERIVE:
        value = shown_expression(g.over(leaves, depth=g.pick(1, 2, 3)), leaf_share=0)
        sql = f"SELECT {select_list([row_id, value])} {source}"
    else:
        kind = g.pick(*NUMBERS, *NUMBERS, Kind.RATIO, Kind.ESTIMATE, Kind.TEXT, Kind.DATE, Kind.TIMESTAMP)
        value = aggregate(g.over(leaves, depth=2), kind)
        sql = f"SELECT {select_list([key, value])} {source} GROUP BY {key}"
    return Case(place, value.sql, sql, 2, False, statement.possible_edits)
