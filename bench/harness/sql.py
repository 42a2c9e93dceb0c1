"""DuckDB, which makes the data and judges the results."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb

Database = duckdb.DuckDBPyConnection


@contextmanager
def database() -> Iterator[Database]:
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
        yield connection


def value(connection: Database, query: str) -> Any:
    return connection.execute(query).fetchall()[0][0]


def quoted(path: Path) -> str:
    return "'" + str(path).replace("'", "''") + "'"


def lake_table(folder: Path) -> str:
    """At rest, a table's folder holds just its rows."""
    return f"FROM read_parquet({quoted(folder / '*=*' / '*.parquet')})"
