"""Steady rates: what further rows cost, as the slope between a small and a large run of one job.

A slope leaves out what an engine pays once, such as a JVM's start and its compiler's work.
"""

from collections.abc import Callable, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from harness.support import Figures, is_tidemark


class Cost(NamedTuple):
    """Seconds for each million further rows: the median of the rounds, and their range."""

    median: float
    least: float
    most: float

    @property
    def rows_per_second(self) -> float | None:
        """None if the larger runs took no longer, which says only that the sizes were too close."""
        return 1e6 / self.median if self.median > 0 else None


class Comparison(NamedTuple):
    """How many times as many rows as its best peer one of our entries does in a CPU second."""

    peer: str
    ratio: float


# What is counted of a run.
Meter = Callable[[Figures], float]
# By engine, its rounds. Each round has a `small` and a `large` run.
Rounds = Mapping[str, Sequence[Figures]]


def elapsed(run: Figures) -> float:
    return float(run["seconds"])


def engine_cpu(run: Figures) -> float:
    return float(run["cpu_seconds"])


def engine_and_broker_cpu(run: Figures) -> float:
    return float(run["cpu_seconds"] + run["broker_cpu_seconds"])


def cost(rounds: Sequence[Figures], meter: Meter) -> Cost:
    """A slope is taken within each round, whose two runs met the machine in the same state."""
    slopes = [
        (meter(each["large"]) - meter(each["small"])) * 1e6 / (each["large"]["rows"] - each["small"]["rows"])
        for each in rounds
    ]
    return Cost(median(slopes), min(slopes), max(slopes))


def has_broker(rounds: Rounds) -> bool:
    return all("broker_cpu_seconds" in engine[0]["large"] for engine in rounds.values())


def against_best_peer(rounds: Rounds, meter: Meter, ours: str = "tidemark") -> Comparison | None:
    """None unless `ours` and some peer were measured, and all of them have a rate."""
    costs = {engine: cost(each, meter).median for engine, each in rounds.items()}
    peers = [engine for engine in costs if not is_tidemark(engine)]
    if ours not in costs or not peers or min(costs[engine] for engine in (ours, *peers)) <= 0:
        return None
    best = min(peers, key=costs.__getitem__)
    return Comparison(best, costs[best] / costs[ours])
