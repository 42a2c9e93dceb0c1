"""The time from the start of a POST until its rows can be read, under a steady load."""

from collections.abc import Iterable
from functools import partial
from statistics import quantiles

from harness import threads, watchers
from harness.context import Bench
from harness.deployment import TOGETHER, deploy
from harness.steady import SteadyLoad
from harness.support import Figures, wait_for

SECONDS = 60


def measure(bench: Bench) -> Figures:
    seconds = bench.seconds(SECONDS)
    with deploy(bench, TOGETHER) as deployment:
        load = SteadyLoad(deployment, seconds)
        seen = {place: watchers.Sightings() for place in ("topic", "postgres", "lake")}
        tasks: list[threads.Task] = [
            partial(watchers.topic, bench.servers.kafka, deployment, seen["topic"]),
            partial(watchers.postgres, deployment, seen["postgres"]),
            partial(watchers.lake, deployment, seen["lake"]),
        ]
        with threads.running(tasks) as have_watchers_ended, load.sending() as is_sent:

            def is_all_seen() -> bool:
                have_watchers_ended()
                return is_sent() and all(len(sightings.times) == load.posts for sightings in seen.values())

            wait_for("every POST to be seen everywhere", is_all_seen, seconds + 120)
        deployment.check(load.rows_sql)
    latencies = {place: _percentiles(load, enumerate(sightings.times, 1)) for place, sightings in seen.items()}
    return {
        "rows": load.rows,
        "rows_per_second": load.rows_per_second,
        "seconds_until": {"answer": _percentiles(load, load.answered.items())} | latencies,
    }


def _percentiles(load: SteadyLoad, times: Iterable[tuple[int, float]]) -> Figures:
    waits = [when - load.due(number) for number, when in times]
    cuts = quantiles(waits, n=100, method="inclusive")
    return {"p50": cuts[49], "p95": cuts[94], "max": max(waits)}
