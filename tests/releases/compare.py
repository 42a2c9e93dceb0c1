"""Prints each difference between what Tidemark has stored and batch SQL over a release's input files.

The release's `expected.sql` finds each stream's files in `input.STREAM`, as text with a `file` and a `line`. It makes a
view `expected.TABLE` for each table, with the columns to compare. A column named `about_…` is a sketch.
"""

import argparse
import json
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb
from deltalake import DeltaTable
from outputs import PIPELINE, Message, Topics, postgres_rows

Row = dict[str, Any]
# Three standard errors of `approx_distinct`.
SKETCH_TOLERANCE = 0.025
FLOAT_TOLERANCE = 1e-9


def stream_of(file: Path) -> str:
    """Input files are named like `02-orders.csv`, and load in the order of their names."""
    return file.name.split("-")[1].split(".")[0]


class BatchSql:
    def __init__(self, release: Path, phases: list[str], is_run: bool) -> None:
        self.database = duckdb.connect()
        self.database.execute("SET TimeZone = 'UTC'; SET threads = 1; CREATE SCHEMA input; CREATE SCHEMA expected")
        self.database.execute(f"SET VARIABLE is_run = {is_run}")
        files = sorted((file for phase in phases for file in (release / phase).iterdir()), key=lambda file: file.name)
        for stream in {stream_of(file) for file in files}:
            reads = [
                f"SELECT '{file.name}' AS file, row_number() OVER () + 1 AS line, * "
                f"FROM read_csv('{file}', header = true, all_varchar = true)"
                for file in files
                if stream_of(file) == stream
            ]
            self.database.execute(f"CREATE TABLE input.{stream} AS {' UNION ALL BY NAME '.join(reads)}")
        self.database.execute((release / "expected.sql").read_text())
        self.primary_keys: dict[str, str] = dict(self.database.execute("FROM primary_keys").fetchall())

    def tables_in(self, place: str) -> list[str]:
        found = self.database.execute("SELECT name FROM places WHERE list_contains(places, ?)", [place])
        return [name for (name,) in found.fetchall()]

    def rows(self, sql: str) -> list[Row]:
        found = self.database.execute(f"SELECT to_json(found) FROM ({sql}) AS found")
        return [json.loads(text) for (text,) in found.fetchall()]

    def typed(self, table: str, rows: list[Row]) -> list[Row]:
        """The rows in the expected columns and types, so that every store spells a value alike."""
        columns = self.database.execute(f"DESCRIBE expected.{table}").fetchall()
        types = json.dumps({name: kind for name, kind, *_ in columns})
        sql = f"SELECT to_json(from_json_strict(text, '{types}')) FROM unnest(?::VARCHAR[]) AS rows(text)"
        found = self.database.execute(sql, [[json.dumps(row, default=str) for row in rows]])
        return [json.loads(text) for (text,) in found.fetchall()]

    def differences(self, place: str, table: str, stored: list[Row]) -> Iterator[str]:
        expected = self.rows(f"FROM expected.{table}")
        if not expected:
            yield f"{table}: no row is expected, so comparing it shows nothing"
        if place == "lake":
            expected = [row for row in expected if row.get("final", True)]
        unmatched = self.typed(table, stored)
        for row in expected:
            match = next((other for other in unmatched if is_same_row(row, other)), None)
            if match is None:
                yield f"{table} ({place}) lacks {json.dumps(row)}"
            else:
                unmatched.remove(match)
        yield from (f"{table} ({place}) should not have {json.dumps(row)}" for row in unmatched)


def is_same_row(expected: Row, found: Row) -> bool:
    return all(is_same_value(column, value, found[column]) for column, value in expected.items())


def is_same_value(column: str, expected: object, found: object) -> bool:
    if not (isinstance(expected, int | float) and isinstance(found, int | float)):
        return expected == found
    tolerance = SKETCH_TOLERANCE if column.startswith("about_") else FLOAT_TOLERANCE
    return math.isclose(expected, found, rel_tol=tolerance, abs_tol=FLOAT_TOLERANCE)


def lake_rows(table: Path, primary_key: str | None) -> list[Row]:
    rows: list[Row] = DeltaTable(table).to_pyarrow_dataset().to_table().to_pylist()
    if primary_key is None:
        return rows
    newest = {row[primary_key]: row for row in sorted(rows, key=lambda row: row["_offset"])}
    return list(newest.values())


def topic_rows(table: str, messages: list[Message]) -> list[Row]:
    is_compacted = not table.endswith(("_rejects", "_late"))
    if is_compacted:
        messages = list({message.key: message for message in messages}.values())
    return [json.loads(message.value) for message in messages if message.value is not None]


def differences(
    release: Path, phases: list[str], lake: Path, topics: Topics | None = None, postgres: str | None = None
) -> Iterator[str]:
    """Without topics, the lake is that of `tidemark run`, which closes every window at the end of its input."""
    batch = BatchSql(release, phases, is_run=topics is None)
    for table in batch.tables_in("lake"):
        yield from batch.differences("lake", table, lake_rows(lake / PIPELINE / table, batch.primary_keys.get(table)))
    if topics:
        tables = batch.tables_in("topic")
        messages = topics.read(f"{PIPELINE}.{table}" for table in tables)
        for table in tables:
            yield from batch.differences("topic", table, topic_rows(table, messages[f"{PIPELINE}.{table}"]))
    if postgres:
        for table in batch.tables_in("postgres"):
            yield from batch.differences("postgres", table, postgres_rows(postgres, f"TABLE {PIPELINE}.{table}"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("phases", nargs="+", choices=["before", "after"], help="the inputs that have been loaded")
    parser.add_argument("--lake", type=Path, required=True)
    parser.add_argument("--topics", nargs=2, metavar=("BROKERS", "PREFIX"))
    parser.add_argument("--postgres", metavar="URL")
    arguments = parser.parse_args()

    topics = Topics(*arguments.topics) if arguments.topics else None
    found = list(differences(arguments.release, arguments.phases, arguments.lake, topics, arguments.postgres))
    sys.stdout.writelines(f"{line}\n" for line in found)
    sys.stdout.flush()
    # Arrow's threads can abort an interpreter that is shutting down.
    os._exit(1 if found else 0)


if __name__ == "__main__":
    main()
