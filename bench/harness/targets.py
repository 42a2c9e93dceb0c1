"""The targets, and the figures reached. One whose figures have not all been measured is left out."""

from collections.abc import Iterator
from typing import NamedTuple

from harness.figures import medians
from harness.results import Results
from harness.steady_rate import against_best_peer, engine_and_broker_cpu, engine_cpu
from harness.support import MIB, Figures, is_tidemark
from harness.tables import ENGINE_NAMES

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


# The job, what is counted, and how many times its best peer's steady rate Tidemark is to reach.
AGAINST_PEERS = (
    ("hourly", engine_cpu, 10),
    ("keys", engine_and_broker_cpu, 4),
    ("top", engine_cpu, 3),
    ("csv", engine_cpu, 1),
    ("models", engine_cpu, 1),
)


def targets(results: Results) -> Iterator[Target]:
    yield from _rates_against_peers(results)
    yield from _memory_against_best_peer(results)
    for section, judge in _TIDEMARK_ONLY.items():
        if rounds := results.rounds(section).get("tidemark"):
            yield from judge(medians(rounds))


def _rates_against_peers(results: Results) -> Iterator[Target]:
    for job, meter, times in AGAINST_PEERS:
        if best := against_best_peer(results.rounds(job), meter):
            counted = " with the broker's" if meter is engine_and_broker_cpu else ""
            what = f"{job}: rows per CPU second{counted}, against {ENGINE_NAMES[best.peer]}"
            yield Target(what, best.ratio, TIMES, at_least=times)


def _memory_against_best_peer(results: Results) -> Iterator[Target]:
    rounds = results.rounds("hourly")
    peaks = {engine: medians(each)["large"]["peak_mib"] for engine, each in rounds.items()}
    peers = [engine for engine in peaks if not is_tidemark(engine)]
    if peers and "tidemark" in peaks:
        smallest = min(peers, key=peaks.__getitem__)
        share = peaks["tidemark"] / peaks[smallest]
        yield Target(f"hourly: peak memory against {ENGINE_NAMES[smallest]}", share, SHARE, at_most=0.2)


def _learn(figures: Figures) -> Iterator[Target]:
    slowest = max(model["median_ms"] for model in figures["served"]["models"].values())
    yield Target("learn: median answer of the slowest recommender", slowest, "{:.1f} ms", at_most=10)


def _post(figures: Figures) -> Iterator[Target]:
    yield Target("post: sustained rate against a bare producer", figures["share_of_bare"], SHARE, at_least=0.25)


def _requests(figures: Figures) -> Iterator[Target]:
    yield Target("requests: one-row POSTs against `/healthz`", figures["share_of_healthz"], SHARE, at_least=0.1)


def _latency(figures: Figures) -> Iterator[Target]:
    places = (("topic", "output topic", 0.5), ("postgres", "Postgres", 1), ("lake", "stream's lake table", 15))
    for place, label, most in places:
        yield Target(f"latency: p95, {label}", figures["seconds_until"][place]["p95"], SECONDS, at_most=most)


def _scaling(figures: Figures) -> Iterator[Target]:
    rows, keys = figures["rows"], figures["keys"]
    ratio = rows["full"]["peak_mib"] / rows["tenth"]["peak_mib"]
    yield Target("scaling: peak memory for ten times the rows", ratio, TIMES, at_most=FLAT_MEMORY)
    # The kernel can take back mapped files, so only the anonymous part is held against the budget.
    more = keys["full"]["peak_anonymous_mib"] - keys["tenth"]["peak_anonymous_mib"]
    what = "scaling: further anonymous memory for ten times the keys"
    yield Target(what, more, "{:.0f} MiB", at_most=figures["budget_mib"])


def _lake(figures: Figures) -> Iterator[Target]:
    one, everywhere = figures["changes"]["one"], figures["changes"]["everywhere"]
    for what, name in (("bytes", "written_mib"), ("commit time", "seconds")):
        share = one[name] / everywhere[name]
        yield Target(f"lake: {what} for one changed row, against a full rewrite", share, SHARE, at_most=1 / 50)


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
    "learn": _learn,
    "post": _post,
    "requests": _requests,
    "latency": _latency,
    "scaling": _scaling,
    "lake": _lake,
    "soak": _soak,
    "idle": _idle,
}
