"""The results as Markdown."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from harness.results import Results
from harness.sections import SECTIONS
from harness.support import Figures
from harness.targets import Target, targets

# By the name of a figure: its heading and format.
Columns = Mapping[str, tuple[str, str]]

RUN: Columns = {
    "rows": ("rows", ",.0f"),
    "seconds": ("time, s", ".1f"),
    "cpu_seconds": ("CPU, s", ".1f"),
    "rows_per_second": ("rows/s", ",.0f"),
    "rows_per_cpu_second": ("rows/CPU s", ",.0f"),
    "cores": ("cores", ".2f"),
    "peak_mib": ("peak, MiB", ",.0f"),
    "peak_anonymous_mib": ("anonymous, MiB", ",.0f"),
    "startup_seconds": ("start-up, s", ".1f"),
    "broker_cpu_seconds": ("broker's CPU, s", ".1f"),
}


def markdown(results: Results) -> str:
    blocks = [_setting(results)]
    for name, section in SECTIONS.items():
        measured = results.sections.get(name, {})
        if engines := {engine: measured[engine] for engine in section.engines if engine in measured}:
            details = _DETAILS[name](engines["tidemark"]) if name in _DETAILS else [_figures("engine", engines, RUN)]
            blocks += [f"## {name}", *details]
            blocks += _served(engines["tidemark"]["served"]) if "served" in engines.get("tidemark", {}) else []
    if rows := [_verdict(target) for target in targets(results)]:
        blocks += ["## Targets", _table(["", "target", "reached", ""], rows)]
    return "\n\n".join(blocks) + "\n"


def _setting(results: Results) -> str:
    entries = [(engine, figures) for section in results.sections.values() for engine, figures in section.items()]
    commits = sorted({figures["commit"] for engine, figures in entries if engine.startswith("tidemark")})
    lines = [
        "{processor}, {cores} cores, {memory_gib} GiB, {system}.".format(**results.hardware),
        "Versions: " + ", ".join(f"{name} {version}" for name, version in results.versions.items()) + ".",
    ]
    if commits:
        lines.append(f"Tidemark at commit {', '.join(commits)}.")
    if results.scale != 1:
        lines.append(f"**At scale {results.scale:g}. The targets are meant for the full size.**")
    return "\n".join(lines)


def _verdict(target: Target) -> list[str]:
    bound, limit = ("at most", target.at_most) if target.at_least is None else ("at least", target.at_least)
    reached = target.unit.format(target.reached)
    return [target.what, f"{bound} {target.unit.format(limit)}", reached, "met" if target.is_met else "**missed**"]


def _post(figures: Figures) -> Iterator[str]:
    yield _figures("", {"tidemark up": figures}, RUN)
    yield (
        "Posting took {posting_seconds:.1f} s. The time ends when the windows and Postgres have every row; the lake "
        "had the last {lake_wait_seconds:.1f} s later. The bare producer sent "
        "{bare_rows_per_second:,.0f} rows a second."
    ).format(**figures)
    lags = figures["lag_rows"]
    behind = {stage: (f"not yet in {stage}", ",") for stage in figures["caught_up_seconds"]}
    some = {f"{lag['second']:.0f} s": lag for lag in lags[:: 1 + len(lags) // 10]}
    yield _figures("after", some, {"accepted": ("rows accepted", ","), **behind})


def _requests(figures: Figures) -> Iterator[str]:
    rows = {"GET /healthz": figures["healthz"], "POST of one row": figures["post"]}
    yield _figures("request", rows, {"per_second": ("a second", ",.0f"), "p95_seconds": ("p95, s", ".3f")})


def _latency(figures: Figures) -> Iterator[str]:
    yield "{rows:,} rows at {rows_per_second:,.0f} a second.".format(**figures)
    yield _figures("until", figures["seconds_until"], _alike(["p50", "p95", "max"], "s", ".3f"))


def _viewers(figures: Figures) -> Iterator[str]:
    cost = "The console took {console_cores:.1%} of a core and {console_peak_mib:.0f} MiB."
    yield ("{viewers} viewers of {posts:,} POSTs. " + cost).format(**figures)
    yield _figures("until", {"seen": figures["seconds_until_seen"]}, _alike(["p50", "p95", "max"], "s", ".3f"))


def _scaling(figures: Figures) -> Iterator[str]:
    runs = {f"{name}, {size}": run for name in ("rows", "keys") for size, run in figures[name].items()}
    yield _figures("", runs, {"results": ("results", ","), **RUN})
    yield "Those of the keys are with `--window-memory {budget_mib}MiB`.".format(**figures)


def _soak(figures: Figures) -> Iterator[str]:
    versions = " and ".join(f"{count:,} versions ({table})" for table, count in figures["delta_versions"].items())
    yield "{rows:,} rows at {rows_per_second:,.0f} a second. The Delta logs reached {}.".format(versions, **figures)
    yield _figures("service", figures["memory_mib"], _alike(["early", "late", "peak"], "MiB", ".0f"))
    yield _figures("mean commit of", figures["commit_seconds"], _alike(["early", "late"], "s", ".4f"))


def _idle(figures: Figures) -> Iterator[str]:
    yield _table(["process", "share of a core"], ([role, f"{cores:.2%}"] for role, cores in figures["cores"].items()))


def _served(figures: Figures) -> Iterator[str]:
    columns = {
        "median_ms": ("median answer, ms", ".1f"),
        "p95_ms": ("p95, ms", ".1f"),
        "load_seconds": ("loading, s", ".1f"),
        "ndcg_at_10": ("NDCG@10", ".3f"),
        "baseline_ndcg_at_10": ("of the most rated", ".3f"),
    }
    yield _figures("recommender", figures["models"], columns)
    yield "The console held them in {peak_mib:,.0f} MiB at its peak.".format(**figures)


def _catalog(figures: Figures) -> Iterator[str]:
    columns = {
        "partitions": ("partitions", ",d"),
        "rows_written": ("catalog rows written", "d"),
        "share_of_a_core": ("registrar, share of a core", ".2%"),
        "memory_mib": ("MiB", ".0f"),
    }
    yield _figures("table", {name: figures[name] for name in ("few", "many")}, columns)


_DETAILS: dict[str, Callable[[Figures], Iterable[str]]] = {
    "post": _post,
    "requests": _requests,
    "latency": _latency,
    "viewers": _viewers,
    "scaling": _scaling,
    "soak": _soak,
    "idle": _idle,
    "catalog": _catalog,
}


def _alike(names: Iterable[str], unit: str, form: str) -> Columns:
    return {name: (f"{name}, {unit}", form) for name in names}


def _figures(corner: str, rows: Mapping[str, Figures], columns: Columns) -> str:
    """With those of the columns that the rows have."""
    shown = {name: column for name, column in columns.items() if all(name in row for row in rows.values())}
    cells = ([label, *(format(row[name], form) for name, (_, form) in shown.items())] for label, row in rows.items())
    return _table([corner, *(heading for heading, _ in shown.values())], cells)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Padded, so that it reads as well in a terminal."""
    lines = [headings, *rows]
    first, *others = (max(3, *map(len, column)) for column in zip(*lines, strict=True))
    lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in others)])
    padded = ([label.ljust(first), *map(str.rjust, cells, others)] for label, *cells in lines)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in padded)
