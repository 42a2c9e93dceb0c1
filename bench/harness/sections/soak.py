"""The services under a steady load for a long time: does memory grow, or do commits slow down?"""

import time
from statistics import median
from typing import NamedTuple

from harness.context import Bench
from harness.deployment import APART, STREAM, STREAM_LAKE, WINDOW, WINDOW_LAKE, WINDOWS, Deployment, deploy
from harness.process import Usage
from harness.steady import SteadyLoad
from harness.support import Failure, Figures, say
from harness.web import Metrics

SECONDS = 30 * 60
# Each part must hold a commit of the lake, which comes every 10 s.
LEAST_SECONDS = 75
# The run is cut into parts, and the second is compared with the last. The first is for warming up.
PARTS = 6
SAMPLES_PER_PART = 30
COMMITTERS = {"stream's lake": STREAM_LAKE, "window's lake": WINDOW_LAKE, "windows": WINDOWS}


class Sample(NamedTuple):
    usage: dict[str, Usage]
    metrics: Metrics


def measure(bench: Bench) -> Figures:
    seconds = bench.seconds(SECONDS, LEAST_SECONDS)
    with deploy(bench, APART) as deployment:
        load, samples = SteadyLoad(deployment, seconds), [_sample(deployment)]
        with load.sending() as is_sent:
            while not is_sent():
                time.sleep(seconds / PARTS / SAMPLES_PER_PART)
                samples.append(_sample(deployment))
                if len(samples) % SAMPLES_PER_PART == 0:
                    memory = ", ".join(f"{role} {usage.resident:.0f}" for role, usage in samples[-1].usage.items())
                    say(f"  {len(load.answered) / load.posts:.0%} sent; MiB: {memory}")
                if time.monotonic() > load.due(load.posts) + bench.patience:
                    raise Failure("the load was not taken at its rate")
        deployment.await_rows(load.rows)
        deployment.check(load.rows_sql)
        versions = {table: _versions(deployment, table) for table in (STREAM, WINDOW)}
    part = len(samples) // PARTS
    spans = {"early": samples[part : 2 * part + 1], "late": samples[-part - 1 :]}
    return {
        "rows": load.rows,
        "seconds": seconds,
        "rows_per_second": load.rows_per_second,
        "memory_mib": {role: _memory(spans, role) for role in APART},
        "commit_seconds": {
            name: {when: _mean_commit(span, consumer) for when, span in spans.items()}
            for name, consumer in COMMITTERS.items()
        },
        "delta_versions": versions,
    }


def _sample(deployment: Deployment) -> Sample:
    for process in deployment.processes.values():
        process.check_running()
    usage = {role: process.usage() for role, process in deployment.processes.items()}
    return Sample(usage, Metrics(deployment.url("processor")))


def _memory(spans: dict[str, list[Sample]], role: str) -> Figures:
    resident = {when: median(sample.usage[role].resident for sample in span) for when, span in spans.items()}
    return resident | {"peak": spans["late"][-1].usage[role].peak}


def _mean_commit(span: list[Sample], consumer: str) -> float:
    def growth(series: str) -> float:
        first, last = (
            span[end].metrics.total(f"commit_duration_seconds_{series}", consumer=consumer) for end in (0, -1)
        )
        return last - first

    if not growth("count"):
        raise Failure(f"{consumer} did not commit for a whole part of the run")
    return growth("sum") / growth("count")


def _versions(deployment: Deployment, table: str) -> int:
    """By the newest entry, since old ones may have been cleaned away."""
    return 1 + max(int(entry.name[:20]) for entry in (deployment.lake(table) / "_delta_log").glob("0*.json"))
