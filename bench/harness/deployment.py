"""The COVID example with its lake and Postgres, on topics and a database of its own."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import psycopg

from harness import check, jobs, sql
from harness.context import Bench
from harness.process import Process
from harness.support import ROOT, unique, wait_for
from harness.web import Metrics

COVID = ROOT / "examples" / "covid"
TOGETHER = ("up",)
APART = ("ingest", "processor", "sink", "registrar", "analytics", "console")

ROUTE = "/v1/ingest/covid/cases"
STREAM, WINDOW = "cases", "covid_processed"
GROUP = "country_code_final"
# The consumers, as the metrics name them.
WINDOWS = f"covid.{STREAM}.window.{WINDOW}"
STREAM_LAKE = f"covid.{STREAM}.lake"
WINDOW_LAKE = f"covid.{WINDOW}.lake"


@dataclass(frozen=True)
class Deployment:
    scratch: Path
    prefix: str
    postgres: psycopg.Connection[tuple[Any, ...]]
    # Both by role.
    processes: dict[str, Process]
    urls: dict[str, str]

    def url(self, service: str) -> str:
        return self.urls.get(service) or self.urls["up"]

    def topic(self, table: str) -> str:
        return f"{self.prefix}covid.{table}"

    def lake(self, table: str) -> Path:
        return self.scratch / "data" / "lake" / "covid" / table

    def rows_through(self) -> dict[str, int]:
        """How many of the stream's rows each stage has committed."""
        for process in self.processes.values():
            process.check_running()
        metrics = Metrics(self.url("processor"))
        ((in_postgres,),) = self.postgres.execute(f"SELECT coalesce(sum(record_count), 0) FROM covid.{WINDOW}")
        return {
            "windows": int(metrics.total("consumed_rows_total", consumer=WINDOWS)),
            "postgres": int(in_postgres),
            "lake": int(metrics.total("consumed_rows_total", consumer=STREAM_LAKE)),
        }

    def await_rows(self, rows: int, stages: Sequence[str] = ("postgres", "lake")) -> None:
        def have_arrived() -> bool:
            through = self.rows_through()
            return all(through[stage] >= rows for stage in stages)

        wait_for(f"{rows:,} rows to reach {' and '.join(stages)}", have_arrived)

    def await_closed_windows(self, rows: int) -> None:
        """The last windows reach the lake when the stream has been idle."""

        def are_in_lake() -> bool:
            try:
                with sql.database() as database:
                    total = sql.value(database, f"SELECT sum(record_count) {sql.lake_table(self.lake(WINDOW))}")
            except duckdb.IOException:
                # There is no file yet, or one is being replaced.
                return False
            return bool(total >= rows)

        wait_for("every window to reach the lake", are_in_lake, every=0.5)

    def check(self, sent: str) -> str:
        """Compares the stream's lake table and Postgres with SQL for the rows sent. Returns SQL for the results."""
        # Only the lake knows when each row arrived, so the lags are expected from there.
        stored = jobs.hourly_totals(sql.lake_table(self.lake(STREAM)), lag="lag_seconds")
        without_lag = f"SELECT * EXCLUDE ({check.LAG}) FROM ({jobs.hourly_totals(sent)})"
        check.require_equal("the stream's lake table", without_lag, stored, GROUP)
        export = self.scratch / "postgres.csv"
        with self.postgres.cursor().copy(f"COPY covid.{WINDOW} TO STDOUT (FORMAT csv, HEADER)") as lines:
            export.write_bytes(b"".join(lines))
        check.require_equal("Postgres", stored, f"FROM read_csv({sql.quoted(export)})", GROUP)
        return stored


@contextmanager
def deploy(bench: Bench, roles: Sequence[str], pipeline: Path = COVID) -> Iterator[Deployment]:
    """With another pipeline, only the deployment's fields and `url` apply."""
    servers, name = bench.servers, unique("live")
    database = f"{servers.postgres.rpartition('/')[0]}/{name}"
    flags = ["--kafka", servers.kafka.brokers, "--topic-prefix", f"{name}.", "--postgres", database]
    with ExitStack() as stack:
        scratch = stack.enter_context(bench.scratch())
        admin = stack.enter_context(psycopg.connect(servers.postgres, autocommit=True))
        admin.execute(f"CREATE DATABASE {name}")
        stack.callback(admin.execute, f"DROP DATABASE {name} WITH (FORCE)")
        data = scratch / "data"
        processes = {role: stack.enter_context(bench.tidemark.service(role, pipeline, data, flags)) for role in roles}
        status = bench.tidemark.await_ready(data, list(processes.values()))
        urls = {process["role"]: process["http"] for process in status["processes"]}
        postgres = stack.enter_context(psycopg.connect(database, autocommit=True))
        yield Deployment(scratch, f"{name}.", postgres, processes, urls)
