"""The results as Markdown."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from harness import steady_rate
from harness.figures import medians
from harness.results import Results
from harness.steady_rate import Comparison, Rounds, elapsed, engine_and_broker_cpu, engine_cpu
from harness.support import Figures, is_tidemark
from harness.tables import ENGINE_NAMES, JOB_TITLES, Columns, in_one_unit, of_figures, rate, table
from harness.targets import Target, targets

RUN: Columns = {
    "rows": ("rows", ",.0f"),
    "seconds": ("time, s", ".1f"),
    "cpu_seconds": ("CPU, s", ".1f"),
    "peak_mib": ("peak, MiB", ",.0f"),
}
ANONYMOUS: Columns = {"peak_anonymous_mib": ("anonymous", ",.0f")}
PERCENTILES = in_one_unit(["p50", "p95", "max"], "s", ".2f")
LATENCY_PLACES = {
    "answer": "the answer",
    "topic": "the window's output topic",
    "postgres": "the window's Postgres table",
    "lake": "the stream's lake table",
    "window_lake": "the window's lake table, from the POST that closes the window",
}


def markdown(results: Results) -> str:
    blocks = [_setting(results)]
    for name in (*JOB_TITLES, *_DETAILS):
        if section := results.sections.get(name):
            rounds = section["rounds"]
            count = min(map(len, rounds.values()))
            runs = f"The median of {count} rounds" if count > 1 else "One round"
            blocks += [f"### {name}", f"{runs}, at commit {section['commit']}."]
            blocks += _steady_rates(rounds) if name in JOB_TITLES else _details(name, rounds)
    if rows := [_verdict(target) for target in targets(results)]:
        blocks += ["### Targets", table(["", "target", "reached", ""], rows)]
    return "\n\n".join(blocks) + "\n"


def headline(results: Results) -> str:
    """One line for each job that has peers."""
    rows = []
    for name, title in JOB_TITLES.items():
        rounds = results.rounds(name)
        if alone := steady_rate.against_best_peer(rounds, engine_cpu):
            with_broker = None
            if steady_rate.has_broker(rounds):
                with_broker = steady_rate.against_best_peer(rounds, engine_and_broker_cpu)
            ours = steady_rate.cost(rounds["tidemark"], engine_cpu).rows_per_second
            rows.append([title, rate(ours), _times(alone), _times(with_broker)])
    return table(["", "rows per CPU second", "against the best peer", "with the broker's CPU"], rows) + "\n"


def _times(comparison: Comparison | None) -> str:
    return f"{comparison.ratio:.1f}× {ENGINE_NAMES[comparison.peer]}" if comparison else ""


def _setting(results: Results) -> str:
    lines = [
        "{processor}, {cores} cores, {memory_gib} GiB, {system}.".format(**results.hardware),
        "Versions: " + ", ".join(f"{name} {version}" for name, version in results.versions.items()) + ".",
    ]
    if results.scale != 1:
        lines.append(f"**At scale {results.scale:g}. The targets are meant for the full size.**")
    return "\n".join(lines)


def _verdict(target: Target) -> list[str]:
    bound, limit = ("at most", target.at_most) if target.at_least is None else ("at least", target.at_least)
    reached = target.unit.format(target.reached)
    return [target.what, f"{bound} {target.unit.format(limit)}", reached, "met" if target.is_met else "**missed**"]


def _steady_rates(rounds: Rounds) -> Iterator[str]:
    sizes = next(iter(rounds.values()))[0]
    yield (
        f"Rates are the slope from {sizes['small']['rows']:,} to {sizes['large']['rows']:,} rows. "
        "The last three columns are of the larger run, start-up included."
    )
    has_broker = steady_rate.has_broker(rounds)
    headings = ["", "rows/s", "rows/CPU s", "its range", *(["with the broker's"] if has_broker else [])]
    headings += ["time, s", "CPU, s", "peak MiB (anonymous)"]
    yield table(headings, ([ENGINE_NAMES[name], *_rate_cells(each, has_broker)] for name, each in rounds.items()))


def _rate_cells(rounds: Sequence[Figures], has_broker: bool) -> Iterator[str]:
    cpu = steady_rate.cost(rounds, engine_cpu)
    yield rate(steady_rate.cost(rounds, elapsed).rows_per_second)
    yield rate(cpu.rows_per_second)
    yield f"{rate(1e6 / cpu.most)} to {rate(1e6 / cpu.least)}" if cpu.least > 0 else "unbounded"
    if has_broker:
        yield rate(steady_rate.cost(rounds, engine_and_broker_cpu).rows_per_second)
    large = medians(rounds)["large"]
    yield f"{large['seconds']:.1f}"
    yield f"{large['cpu_seconds']:.1f}"
    yield f"{large['peak_mib']:,.0f} ({large['peak_anonymous_mib']:,.0f})"


def _details(name: str, rounds: Rounds) -> Iterator[str]:
    engines = {engine: medians(each) for engine, each in rounds.items()}
    if name == "learn":
        yield of_figures("", {ENGINE_NAMES[engine]: run for engine, run in engines.items()}, {**RUN, **ANONYMOUS})
    builds = list(filter(is_tidemark, engines))
    for build in builds:
        if len(builds) > 1:
            yield f"**{ENGINE_NAMES[build]}**"
        yield from _DETAILS[name](engines[build])


def _post(figures: Figures) -> Iterator[str]:
    columns = {**RUN, "broker_cpu_seconds": ("broker's CPU, s", ".1f"), "rows_per_second": ("rows/s", ",.0f")}
    yield of_figures("", {"`tidemark up`": figures}, columns)
    yield (
        "The time ends when Postgres has every row; the stream's lake table had the last {lake_wait_seconds:.1f} s "
        "later. A bare producer sent the same messages at {} a second."
    ).format(rate(figures["bare_rows_per_second"]), **figures)


def _requests(figures: Figures) -> Iterator[str]:
    rows = {"`GET /healthz`": figures["healthz"], "POST of one row": figures["post"]}
    yield of_figures("", rows, {"per_second": ("a second", ",.0f"), "p95_seconds": ("p95, s", ".3f")})


def _latency(figures: Figures) -> Iterator[str]:
    yield "{rows:,.0f} rows at {rows_per_second:,.0f} a second.".format(**figures)
    places = {label: figures["seconds_until"][place] for place, label in LATENCY_PLACES.items()}
    yield of_figures("from a POST until", places, PERCENTILES)


def _viewers(figures: Figures) -> Iterator[str]:
    cost = "The console took {console_cores:.1%} of a core and {console_peak_mib:.0f} MiB."
    yield ("{viewers:.0f} viewers of {posts:,.0f} POSTs. " + cost).format(**figures)
    yield of_figures("from a POST until", {"a viewer has it": figures["seconds_until_seen"]}, PERCENTILES)


def _scaling(figures: Figures) -> Iterator[str]:
    runs = {f"{name}, {size}": run for name in ("rows", "keys") for size, run in figures[name].items()}
    yield of_figures("", runs, {"results": ("results", ",.0f"), **RUN, **ANONYMOUS})
    yield "The keys are run with `--window-memory {budget_mib:.0f}MiB`.".format(**figures)


def _lake(figures: Figures) -> Iterator[str]:
    yield "{keys:,.0f} running totals. The processor's memory peaked at {peak_mib:,.0f} MiB.".format(**figures)
    columns = {
        "keys": ("keys", ",.0f"),
        "files": ("files written", ",.0f"),
        "written_mib": ("MiB written", ".2f"),
        "seconds": ("commit, s", ".3f"),
    }
    yield of_figures("change", figures["changes"], columns)


def _soak(figures: Figures) -> Iterator[str]:
    versions = " and ".join(f"{count:,.0f} versions ({name})" for name, count in figures["delta_versions"].items())
    yield "{rows:,.0f} rows at {rows_per_second:,.0f} a second. The Delta logs reached {}.".format(versions, **figures)
    yield of_figures("service", figures["memory_mib"], in_one_unit(["early", "late", "peak"], "MiB", ".0f"))
    yield of_figures("mean commit of", figures["commit_seconds"], in_one_unit(["early", "late"], "s", ".3f"))


def _idle(figures: Figures) -> Iterator[str]:
    yield table(["process", "share of a core"], ([role, f"{cores:.2%}"] for role, cores in figures["cores"].items()))


def _learn(figures: Figures) -> Iterator[str]:
    columns = {
        "median_ms": ("median answer, ms", ".1f"),
        "p95_ms": ("p95, ms", ".1f"),
        "load_seconds": ("first answer, s", ".1f"),
        "ndcg_at_10": ("NDCG@10", ".3f"),
        "baseline_ndcg_at_10": ("of the most rated", ".3f"),
    }
    yield of_figures("recommender", figures["served"]["models"], columns)
    yield "The console held them in {peak_mib:,.0f} MiB at its peak.".format(**figures["served"])


def _catalog(figures: Figures) -> Iterator[str]:
    columns = {
        "partitions": ("partitions", ",.0f"),
        "rows_written": ("catalog rows written", ".0f"),
        "share_of_a_core": ("registrar, share of a core", ".2%"),
        "memory_mib": ("MiB", ".0f"),
    }
    yield of_figures("", {name: figures[name] for name in ("few", "many")}, columns)


# The sections without a slope. Each takes the medians of one of our builds.
_DETAILS: dict[str, Callable[[Figures], Iterable[str]]] = {
    "learn": _learn,
    "post": _post,
    "requests": _requests,
    "latency": _latency,
    "viewers": _viewers,
    "scaling": _scaling,
    "lake": _lake,
    "soak": _soak,
    "idle": _idle,
    "catalog": _catalog,
}
