"""Runs cases with the real binary, one process for each command."""

import json
import os
import subprocess
import tempfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from .cases import Case, Place
from .dialect import for_tidemark
from .queries import column_names
from .results import Row
from .tables import COLUMNS, SCHEMA, Table

COMMAND_TIMEOUT_SECONDS = 120


class RefusalError(Exception):
    """Tidemark gave this message instead of an answer."""


class CrashError(Exception):
    """Tidemark panicked, hung, was killed or printed something other than JSON."""


@dataclass(frozen=True)
class Tidemark:
    binary: Path
    folder: Path
    tables: list[Table]

    def load(self) -> None:
        """Stores the tables for queries."""
        for table in self.tables:
            (self.folder / f"{table.name}.csv").write_text(table.as_csv(), encoding="utf-8")
        self.run(self.folder, self.tables, {"streams": {table.name: stream() for table in self.tables}})

    def answer(self, case: Case) -> list[Row]:
        sql = for_tidemark(case.source)
        names = column_names(case.column_count)
        if case.place == Place.QUERY:
            return self.query(self.folder, sql, names)
        # A pipeline for each case, because one refused expression would stop all the others.
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            if case.place == Place.MODEL:
                return self.model(Path(folder), sql, names)
            return self.derive(Path(folder), sql) if case.place == Place.DERIVE else self.window(Path(folder), sql)

    def model(self, folder: Path, sql: str, names: list[str]) -> list[Row]:
        tables = [table for table in self.tables if f"{SCHEMA}.{table.name}" in sql] or self.tables[:1]
        self.run(folder, tables, {"streams": {table.name: stream() for table in tables}, "models": {"result": sql}})
        return self.query(folder, f"SELECT {', '.join(names)} FROM {SCHEMA}.result", names)

    def derive(self, folder: Path, expression: str) -> list[Row]:
        table = self.tables[0]
        self.run(folder, [table], {"streams": {table.name: {**stream(), "derive": {"value": expression}}}})
        rows = self.query(folder, f"SELECT id, value FROM {SCHEMA}.{table.name}", ["id", "value"])
        if len(rows) < len(table.rows):
            self.raise_first_reason(folder, f"SELECT reason FROM {SCHEMA}.{table.name}_rejects")
        return rows

    def window(self, folder: Path, expression: str) -> list[Row]:
        table = self.tables[0]
        window = {"from": table.name, "running": True, "by": ["k"], "select": {"value": expression}}
        self.run(folder, [table], {"streams": {table.name: stream()}, "windows": {"result": window}})
        self.raise_first_reason(
            folder,
            f"SELECT _error AS reason FROM {SCHEMA}.result WHERE _error IS NOT NULL "
            f"UNION ALL SELECT _reason FROM {SCHEMA}.result_late",
        )
        return self.query(folder, f"SELECT k, value FROM {SCHEMA}.result", ["k", "value"])

    def raise_first_reason(self, folder: Path, sql: str) -> None:
        """A row that was set aside with a reason counts as a refusal."""
        if reasons := self.query(folder, sql, ["reason"]):
            raise RefusalError(reasons[0][0])

    def run(self, folder: Path, tables: list[Table], pipeline: dict[str, Any]) -> None:
        # JSON is YAML too.
        (folder / "pipeline.yaml").write_text(json.dumps({"name": SCHEMA, **pipeline}, indent=1))
        inputs = [f"--input={table.name}={self.folder / table.name}.csv" for table in tables]
        self.command(folder, "run", "pipeline.yaml", *inputs)

    def query(self, folder: Path, sql: str, names: list[str]) -> list[Row]:
        output = self.command(folder, "query", "--format=json", sql)
        try:
            records = json.loads(output, parse_float=Decimal)
        except json.JSONDecodeError as error:
            raise CrashError(f"the output is not JSON: {output[:300]}") from error
        return [tuple(record.get(name) for name in names) for record in records]

    def command(self, folder: Path, *arguments: str) -> str:
        environment = {name: value for name, value in os.environ.items() if not name.startswith("TIDEMARK_")}
        try:
            result = subprocess.run(
                [str(self.binary), *arguments],
                cwd=folder,
                env={**environment, "RUST_BACKTRACE": "0", "RUST_LIB_BACKTRACE": "0"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                timeout=COMMAND_TIMEOUT_SECONDS,
                check=False,
            )
        except subprocess.TimeoutExpired as error:
            raise CrashError(f"no answer in {COMMAND_TIMEOUT_SECONDS} seconds") from error
        if result.returncode not in (0, 1) or "panicked" in result.stderr:
            raise CrashError(f"exit code {result.returncode}: {result.stderr.strip()}")
        if result.returncode == 1:
            raise RefusalError(f"{result.stderr}{result.stdout}".strip())
        return result.stdout


def stream() -> dict[str, Any]:
    fields = {column.name: column.tidemark_type for column in COLUMNS}
    return {"fields": fields, "decimal": "point"}
