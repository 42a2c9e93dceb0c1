"""The targets, and the figures reached. One whose figures have not all been measured is left out."""

from collections.abc import Iterator
from typing import NamedTuple

from harness.peers import TOPIC_PEERS
from harness.results import Results
from harness.support import MIB, Figures

# What counts as flat: the later or larger run may have this many times as much.
FLAT_MEMORY = 1.1
FLAT_COMMIT = 1.25


class Target(NamedTuple):
    what: str
    reached: float
    # As a format, such as "{:.1f} s".
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_met(self) -> bool:
        return (self.at_least is None or self.reached >= self.at_least) and (
            self.at_most is None or self.reached <= self.at_most
        )


TIMES, SHARE, SECONDS = "{:.2f}×", "{:.1%}", "{:.2f} s"


def targets(results: Results) -> Iterator[Target]:
    for job in ("hourly", "keys", "top"):
        yield from _topics(job, results.sections.get(job, {}))
    yield from _csv(results.sections.get("csv", {}))
    yield from _models(results.sections.get("models", {}))
    yield from _learn(results.sections.get("learn", {}))
    for section, judge in _TIDEMARK_ONLY.items():
        if figures := results.sections.get(section, {}).get("tidemark"):
            yield from judge(figures)


def _topics(job: str, engines: dict[str, Figures]) -> Iterator[Target]:
    measured = [peer for peer in TOPIC_PEERS if peer in engines]
    if not measured:
        return
    best = max(measured, key=lambda peer: engines[peer]["rows_per_cpu_second"])
    against = f"the best peer ({best})" if len(measured) == len(TOPIC_PEERS) else f"{best} (not all peers were run)"
    for engine, label, times in (("tidemark", job, 3), ("tidemark-arrow", f"{job}, `arrow`", 10)):
        if engine in engines:
            ratio = engines[engine]["rows_per_cpu_second"] / engines[best]["rows_per_cpu_second"]
            yield Target(f"{label}: rows per CPU second against {against}", ratio, TIMES, at_least=times)
    if job == "hourly" and "tidemark" in engines:
        share = engines["tidemark"]["peak_mib"] / engines[best]["peak_mib"]
        yield Target(f"{job}: peak memory against {against}", share, SHARE, at_most=0.2)


def _models(engines: dict[str, Figures]) -> Iterator[Target]:
    if "tidemark" in engines:
        yield Target("models: peak memory", engines["tidemark"]["peak_mib"] * MIB / 1e6, "{:,.0f} MB", at_most=2000)
    if {"tidemark", "spark"} <= engines.keys():
        share = engines["tidemark"]["cpu_seconds"] / engines["spark"]["cpu_seconds"]
        yield Target("models: CPU time against spark", share, SHARE, at_most=1 / 3)


def _learn(engines: dict[str, Figures]) -> Iterator[Target]:
    if ours := engines.get("tidemark"):
        yield Target("learn: peak memory", ours["peak_mib"] * MIB / 1e6, "{:,.0f} MB", at_most=4000)
        slowest = max(model["median_ms"] for model in ours["served"]["models"].values())
        yield Target("learn: median answer of the slowest recommender", slowest, "{:.1f} ms", at_most=10)
    if ours and "spark" in engines:
        share = ours["cpu_seconds"] / engines["spark"]["cpu_seconds"]
        yield Target("learn: CPU time against spark", share, SHARE, at_most=1)


def _csv(engines: dict[str, Figures]) -> Iterator[Target]:
    cpu = {engine: figures["cpu_seconds"] for engine, figures in engines.items()}
    if {"tidemark", "flink"} <= cpu.keys():
        yield Target("csv: rows per CPU second against flink", cpu["flink"] / cpu["tidemark"], TIMES, at_least=5)
    if {"tidemark", "duckdb"} <= cpu.keys():
        yield Target("csv: CPU time against duckdb", cpu["tidemark"] / cpu["duckdb"], TIMES, at_most=2)


def _post(figures: Figures) -> Iterator[Target]:
    yield Target("post: sustained rate against a bare producer", figures["share_of_bare"], SHARE, at_least=0.25)


def _requests(figures: Figures) -> Iterator[Target]:
    yield Target("requests: one-row POSTs against `/healthz`", figures["share_of_healthz"], SHARE, at_least=0.1)


def _latency(figures: Figures) -> Iterator[Target]:
    for place, most in (("topic", 0.5), ("postgres", 1), ("lake", 15)):
        yield Target(f"latency: p95, {place}", figures["seconds_until"][place]["p95"], SECONDS, at_most=most)


def _viewers(figures: Figures) -> Iterator[Target]:
    yield Target("viewers: p95 until each has a row", figures["seconds_until_seen"]["p95"], SECONDS, at_most=2)


def _scaling(figures: Figures) -> Iterator[Target]:
    rows, keys = figures["rows"], figures["keys"]
    for name, runs in (("rows", rows), ("keys", keys)):
        ratio = runs["full"]["seconds"] / runs["tenth"]["seconds"]
        yield Target(f"scaling: time for ten times the {name}", ratio, TIMES, at_most=11)
    ratio = rows["full"]["peak_mib"] / rows["tenth"]["peak_mib"]
    yield Target("scaling: peak memory for ten times the rows", ratio, TIMES, at_most=FLAT_MEMORY)
    # The kernel can take back mapped files, so only the anonymous part is held against the budget.
    more = keys["full"]["peak_anonymous_mib"] - keys["tenth"]["peak_anonymous_mib"]
    what = "scaling: further anonymous memory for ten times the keys"
    yield Target(what, more, "{:.0f} MiB", at_most=figures["budget_mib"])


def _soak(figures: Figures) -> Iterator[Target]:
    peak = max(service["peak"] for service in figures["memory_mib"].values())
    yield Target("soak: peak memory of the largest service", peak * MIB / 1e6, "{:.0f} MB", at_most=256)
    for what, name, flat in (("memory", "memory_mib", FLAT_MEMORY), ("commit time", "commit_seconds", FLAT_COMMIT)):
        growth = max(each["late"] / each["early"] for each in figures[name].values())
        yield Target(f"soak: {what}, late against early, at worst", growth, TIMES, at_most=flat)


def _idle(figures: Figures) -> Iterator[Target]:
    yield Target("idle: share of a core, `up`", figures["cores"]["up"], SHARE, at_most=0.02)
    yield Target("idle: share of a core, all services together", figures["cores_apart"], SHARE, at_most=0.02)


_TIDEMARK_ONLY = {
    "post": _post,
    "requests": _requests,
    "latency": _latency,
    "viewers": _viewers,
    "scaling": _scaling,
    "soak": _soak,
    "idle": _idle,
}
