"""The three jobs from topic to output topic."""

from harness import jobs, topic_run
from harness.context import Bench
from harness.support import Figures

ROWS_PER_KEY = 5


def hourly(bench: Bench, engine: str, rows: int) -> Figures:
    return topic_run.run(bench, jobs.hourly(rows), engine)


def keys(bench: Bench, engine: str, rows: int) -> Figures:
    job = jobs.keys(rows, max(rows // ROWS_PER_KEY, 1))
    # As much as the smallest heap that a peer gets for this job.
    return topic_run.run(bench, job, engine, ["--window-memory", "1GiB"])


def top(bench: Bench, engine: str, rows: int) -> Figures:
    return topic_run.run(bench, jobs.top(rows), engine)
