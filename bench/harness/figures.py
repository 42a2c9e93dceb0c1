"""The figures of a run over a known number of rows."""

from statistics import median

from harness.process import Usage
from harness.support import Figures


def of_run(rows: int, usage: Usage) -> Figures:
    return {
        "rows": rows,
        "seconds": usage.seconds,
        "cpu_seconds": usage.cpu_seconds,
        "rows_per_second": rows / usage.seconds,
        "rows_per_cpu_second": rows / usage.cpu_seconds,
        "cores": usage.cpu_seconds / usage.seconds,
        "peak_mib": usage.peak,
        "peak_anonymous_mib": usage.peak_anonymous,
    }


def medians(runs: list[Figures]) -> Figures:
    return {name: median(run[name] for run in runs) for name in runs[0]} | {"runs": runs}
