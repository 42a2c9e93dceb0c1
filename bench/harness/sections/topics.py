"""The three jobs from topic to output topic."""

from harness import figures, jobs, topic_run
from harness.context import Bench
from harness.support import Figures


def hourly(bench: Bench, engine: str) -> Figures:
    job = jobs.hourly(bench.rows(jobs.LONG))
    return figures.medians([topic_run.run(bench, job, engine) for _ in range(bench.repeats)])


def keys(bench: Bench, engine: str) -> Figures:
    job = jobs.keys(bench.rows(jobs.SHORT), bench.rows(jobs.MANY_KEYS))
    # As much as the smallest heap that a peer gets for this job.
    return topic_run.run(bench, job, engine, ["--window-memory", "1GiB"])


def top(bench: Bench, engine: str) -> Figures:
    return topic_run.run(bench, jobs.top(bench.rows(jobs.SHORT)), engine)
