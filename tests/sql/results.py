"""Compares rows by value. Postgres's are typed Python values, and Tidemark's come from JSON."""

import math
from datetime import UTC, date, datetime, time
from decimal import Decimal
from typing import Any

Row = tuple[Any, ...]

RELATIVE_TOLERANCE = 1e-9
# For a result that is zero but for rounding.
ABSOLUTE_TOLERANCE = 1e-12
SHOWN_ROWS = 8


def in_utc(value: date) -> datetime:
    """A date is its midnight, and a time without a zone is in UTC."""
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def same_value(expected: Any, actual: Any) -> bool:
    if isinstance(expected, date):
        try:
            return isinstance(actual, str) and in_utc(expected) == in_utc(datetime.fromisoformat(actual))
        except ValueError:
            return False
    if isinstance(expected, bool) != isinstance(actual, bool):
        return False
    if isinstance(expected, float) and isinstance(actual, int | Decimal):
        return math.isclose(expected, float(actual), rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE)
    return bool(expected == actual)


def same_row(expected: Row, actual: Row) -> bool:
    return all(map(same_value, expected, actual))


def unmatched(expected: list[Row], actual: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows that only Postgres has and those that only Tidemark has, counting duplicates."""
    missing = []
    # Sorted, close floats pair off in order, and most rows find their match at once.
    extra = sorted(actual, key=sort_key)
    for row in sorted(expected, key=sort_key):
        match = next((place for place, candidate in enumerate(extra) if same_row(row, candidate)), None)
        if match is None:
            missing.append(row)
        else:
            del extra[match]
    return missing, extra


def sort_key(row: Row) -> list[tuple[float, str]]:
    return [(float(value), "") if isinstance(value, int | float | Decimal) else (0, str(value)) for value in row]


def same_rows(expected: list[Row], actual: list[Row], is_ordered: bool) -> bool:
    if len(expected) != len(actual):
        return False
    if is_ordered:
        return all(map(same_row, expected, actual))
    return unmatched(expected, actual) == ([], [])


def show(rows: list[Row]) -> str:
    shown = ["(" + ", ".join(map(show_value, row)) + ")" for row in rows[:SHOWN_ROWS]]
    if len(rows) > SHOWN_ROWS:
        shown.append(f"and {len(rows) - SHOWN_ROWS} more")
    return " ".join(shown) or "none"


def show_value(value: Any) -> str:
    if value is None:
        return "NULL"
    return repr(value) if isinstance(value, str) else str(value)


def describe_mismatch(expected: list[Row], actual: list[Row]) -> str:
    missing, extra = unmatched(expected, actual)
    if not missing and not extra:
        return f"Postgres's order: {show(expected)}\nTidemark's order: {show(actual)}"
    return (
        f"only in Postgres's {len(expected)} rows: {show(missing)}\n"
        f"only in Tidemark's {len(actual)} rows: {show(extra)}"
    )
