"""The sections, in the order in which they run."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from harness import peers
from harness.context import Bench
from harness.sections import (
    catalog,
    csv,
    idle,
    lake,
    latency,
    learn,
    models,
    post,
    requests,
    scaling,
    soak,
    topics,
    viewers,
)
from harness.support import Figures
from harness.topic_run import ENCODINGS

# The entry of `--baseline`, in every section.
BASELINE = "tidemark-baseline"
MILLION = 1_000_000


class Section(NamedTuple):
    engines: Sequence[str]
    # One round of one of the engines.
    measure: Callable[[Bench, str], Figures]
    repeats: int = 3


def _two_sizes(
    engines: Sequence[str], measure: Callable[[Bench, str, int], Figures], small: int, large: int
) -> Section:
    """For a steady rate. The small size is one by which a JVM has compiled the job's hot code."""

    def both(bench: Bench, engine: str) -> Figures:
        return {"small": measure(bench, engine, bench.rows(small)), "large": measure(bench, engine, bench.rows(large))}

    return Section(engines, both)


def _tidemark_only(measure: Callable[[Bench], Figures], repeats: int) -> Section:
    def on_clean_broker(bench: Bench, _: str) -> Figures:
        bench.delete_used_topics()
        return measure(bench)

    return Section(["tidemark"], on_clean_broker, repeats)


SECTIONS = {
    "hourly": _two_sizes([*ENCODINGS, *peers.TOPIC_PEERS], topics.hourly, 10 * MILLION, 40 * MILLION),
    "keys": _two_sizes(["tidemark", *peers.TOPIC_PEERS], topics.keys, 2 * MILLION, 5 * MILLION),
    "top": _two_sizes(["tidemark", *peers.TOPIC_PEERS], topics.top, 4 * MILLION, 12 * MILLION),
    "csv": _two_sizes(["tidemark", *peers.FILE_PEERS], csv.measure, 10 * MILLION, 40 * MILLION),
    "models": _two_sizes(["tidemark", "spark", "duckdb"], models.measure, 5 * MILLION, 20 * MILLION),
    "learn": Section(["tidemark", "spark"], learn.measure, repeats=1),
    "scaling": _tidemark_only(scaling.measure, repeats=1),
    "lake": _tidemark_only(lake.measure, repeats=3),
    "soak": _tidemark_only(soak.measure, repeats=1),
    # By now the broker's JVM has compiled its code for transactions, which these wait for.
    "post": _tidemark_only(post.measure, repeats=3),
    "requests": _tidemark_only(requests.measure, repeats=3),
    "latency": _tidemark_only(latency.measure, repeats=1),
    "viewers": _tidemark_only(viewers.measure, repeats=1),
    "idle": _tidemark_only(idle.measure, repeats=1),
    "catalog": _tidemark_only(catalog.measure, repeats=1),
}
