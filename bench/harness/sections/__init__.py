"""The sections, in the order in which they run."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from harness import peers
from harness.context import Bench
from harness.sections import catalog, csv, idle, latency, learn, models, post, requests, scaling, soak, topics, viewers
from harness.support import Figures
from harness.topic_run import ENCODINGS


class Section(NamedTuple):
    engines: Sequence[str]
    # Takes the name of one of the engines.
    measure: Callable[[Bench, str], Figures]


def _tidemark_only(measure: Callable[[Bench], Figures]) -> Section:
    def on_clean_broker(bench: Bench, _: str) -> Figures:
        bench.delete_used_topics()
        return measure(bench)

    return Section(["tidemark"], on_clean_broker)


_TOPIC_ENGINES = [*ENCODINGS, *peers.TOPIC_PEERS]

SECTIONS = {
    "hourly": Section(_TOPIC_ENGINES, topics.hourly),
    "keys": Section(_TOPIC_ENGINES, topics.keys),
    "top": Section(_TOPIC_ENGINES, topics.top),
    "csv": Section(["tidemark", *peers.FILE_PEERS], csv.measure),
    "models": Section(["tidemark", "spark"], models.measure),
    "learn": Section(["tidemark", "spark"], learn.measure),
    "scaling": _tidemark_only(scaling.measure),
    "soak": _tidemark_only(soak.measure),
    # After the soak, the broker's JVM has compiled its code for transactions, which these wait for.
    "post": _tidemark_only(post.measure),
    "requests": _tidemark_only(requests.measure),
    "latency": _tidemark_only(latency.measure),
    "viewers": _tidemark_only(viewers.measure),
    "idle": _tidemark_only(idle.measure),
    "catalog": _tidemark_only(catalog.measure),
}
