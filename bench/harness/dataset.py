"""A job's rows and expected results as files, made once for each work folder."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from harness import sql
from harness.context import Bench
from harness.jobs import Job
from harness.support import say

# So many keys miss no partition.
MARKER_KEYS = 200


@dataclass(frozen=True)
class Dataset:
    folder: Path

    @property
    def csv(self) -> Path:
        return self.folder / "rows.csv"

    @property
    def markers(self) -> Path:
        """Rows without a header, a day after the last real one. They move the watermark past every real window."""
        return self.folder / "markers.csv"

    @property
    def expected(self) -> Path:
        return self.folder / "expected.parquet"

    @property
    def rows_sql(self) -> str:
        return f"FROM read_csv({sql.quoted(self.csv)}, quote = '\"', types = {{event_ts: TIMESTAMP}})"

    @property
    def expected_sql(self) -> str:
        return f"FROM read_parquet({sql.quoted(self.expected)})"


def dataset(bench: Bench, job: Job) -> Dataset:
    folder = bench.folder("data") / job.label
    if not folder.exists():
        say(f"Generating {job.label}")
        with bench.scratch() as scratch:
            # Moved when complete, so that an interruption leaves nothing half made.
            _generate(job, Dataset(scratch))
            shutil.move(scratch, folder)
    return Dataset(folder)


def _generate(job: Job, files: Dataset) -> None:
    times = f"TIMESTAMPFORMAT '{job.time_format}'"
    with sql.database() as database:
        database.execute(f"CREATE TABLE rows AS {job.rows_sql}")
        markers = f"""
            SELECT DISTINCT ON ({job.key}) * REPLACE ((SELECT max(event_ts) + INTERVAL 1 DAY FROM rows) AS event_ts)
            FROM (FROM rows LIMIT {50 * MARKER_KEYS}) ORDER BY ALL LIMIT {MARKER_KEYS}"""
        database.execute(f"COPY rows TO {sql.quoted(files.csv)} ({times})")
        database.execute(f"COPY ({markers}) TO {sql.quoted(files.markers)} (HEADER false, {times})")
        database.execute(f"COPY ({job.batch_sql('FROM rows')}) TO {sql.quoted(files.expected)}")
