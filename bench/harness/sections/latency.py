"""The time from the start of a POST until its rows can be read, under a steady load."""

from collections.abc import Iterable
from datetime import datetime
from functools import partial
from statistics import quantiles

from harness import threads, watchers
from harness.context import Bench
from harness.deployment import TOGETHER, deploy
from harness.steady import SteadyLoad
from harness.support import Figures, wait_for

SECONDS = 120
# Long enough for two windows to close.
LEAST_SECONDS = 20


def measure(bench: Bench) -> Figures:
    seconds = bench.seconds(SECONDS, LEAST_SECONDS)
    with deploy(bench, TOGETHER) as deployment:
        load = SteadyLoad(deployment, seconds)
        seen = {place: watchers.Sightings() for place in ("topic", "postgres", "lake")}
        closing_posts = load.closing_posts()
        windows_seen: dict[datetime, float] = {}
        tasks: list[threads.Task] = [
            partial(watchers.topic, bench.servers.kafka, deployment, seen["topic"]),
            partial(watchers.postgres, deployment, seen["postgres"]),
            partial(watchers.stream_lake, deployment, seen["lake"]),
            partial(watchers.window_lake, deployment, windows_seen),
        ]
        with threads.running(tasks) as have_watchers_ended, load.sending() as is_sent:

            def is_all_seen() -> bool:
                have_watchers_ended()
                has_every_post = all(len(sightings.times) == load.posts for sightings in seen.values())
                return is_sent() and has_every_post and closing_posts.keys() <= windows_seen.keys()

            wait_for("every POST to be seen everywhere", is_all_seen, seconds + 120)
        deployment.check(load.rows_sql)
    latencies = {place: _percentiles(load, enumerate(sightings.times, 1)) for place, sightings in seen.items()}
    latencies["window_lake"] = _percentiles(
        load, ((post, windows_seen[start]) for start, post in closing_posts.items())
    )
    return {
        "rows": load.rows,
        "rows_per_second": load.rows_per_second,
        "seconds_until": {"answer": _percentiles(load, load.answered.items())} | latencies,
    }


def _percentiles(load: SteadyLoad, times: Iterable[tuple[int, float]]) -> Figures:
    waits = [when - load.due(number) for number, when in times]
    cuts = quantiles(waits, n=100, method="inclusive")
    return {"p50": cuts[49], "p95": cuts[94], "max": max(waits)}
