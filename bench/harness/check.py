"""Compares an engine's results with those of batch SQL. Each side is given as a query."""

from pathlib import Path

from harness import sql
from harness.support import Failure

TOLERANCE = 1e-9
LAG = "avg_lag_seconds"


def require_equal(what: str, expected: str, actual: str, group: str) -> int:
    """In the columns of `expected`. Returns the number of results."""
    with sql.database() as database:
        for name, query in (("expected", expected), ("actual", actual)):
            database.execute(f"CREATE TABLE {name} AS {_with_instants(query)}")
        alike = " AND ".join(
            f"abs(actual.{column} - expected.{column}) <= {TOLERANCE} * abs(expected.{column})"
            if kind == "DOUBLE"
            else f"actual.{column} = expected.{column}"
            for column, kind, *_ in database.execute("DESCRIBE expected").fetchall()
        )
        differences = database.execute(f"""
            SELECT count(*) OVER (), expected::TEXT, actual::TEXT
            FROM expected FULL JOIN actual USING ({group}, window_start)
            WHERE ({alike}) IS NOT TRUE LIMIT 3""").fetchall()
        wanted, found = (int(sql.value(database, f"SELECT count(*) FROM {name}")) for name in ("expected", "actual"))
    if differences or wanted != found or not wanted:
        summary = (
            f"{what}: {found:,} results for {wanted:,} expected, {differences[0][0] if differences else 0:,} differ"
        )
        raise Failure(summary + "".join(f"\n    expected {one}\n    found    {other}" for _, one, other in differences))
    return wanted


def last_values(lines: Path, expected: str, group: str) -> str:
    """The last message for each result in the dump of a topic, without the markers' windows."""
    with sql.database() as database:
        columns = {name: kind for name, kind, *_ in database.execute(f"DESCRIBE {expected}").fetchall()}
    columns |= {"window_start": "TIMESTAMPTZ", "final": "BOOLEAN"}
    messages = f"read_json({sql.quoted(lines)}, format = 'newline_delimited', columns = {columns})"
    return f"""
        SELECT DISTINCT ON ({group}, window_start) * EXCLUDE (line)
        FROM (SELECT *, row_number() OVER () AS line FROM {messages})
        WHERE window_start < (SELECT max(window_start) + INTERVAL 12 HOUR FROM ({expected}))
        ORDER BY line DESC"""


def arrived_at(expected: str, second: float) -> str:
    """Moves the lags of a job that has them, from an arrival at the epoch to one at `second`."""
    with sql.database() as database:
        has_lag = LAG in database.sql(expected).columns
    return f"SELECT * REPLACE ({LAG} + {second} AS {LAG}) FROM ({expected})" if has_lag else expected


def implied_arrival(expected: str, actual: str) -> float:
    """The constant by which the lags differ, if they differ by one."""
    with sql.database() as database:
        least = (f"(SELECT min({LAG}) FROM ({query}))" for query in (actual, expected))
        return float(sql.value(database, f"SELECT coalesce({' - '.join(least)}, 0)"))


def _with_instants(query: str) -> str:
    """Engines write a time as text, or as a timestamp with or without a zone."""
    return f"SELECT * REPLACE (window_start::TIMESTAMPTZ AS window_start) FROM ({query})"
