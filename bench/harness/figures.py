"""The figures of a run over a known number of rows, and the medians of several runs."""

from collections.abc import Sequence
from statistics import median
from typing import Any

from harness.process import Usage
from harness.support import Figures


def of_run(rows: int, usage: Usage) -> Figures:
    return {
        "rows": rows,
        "seconds": usage.seconds,
        "cpu_seconds": usage.cpu_seconds,
        "peak_mib": usage.peak,
        "peak_anonymous_mib": usage.peak_anonymous,
    }


def medians(runs: Sequence[Figures]) -> Figures:
    """Has the shape of one run, without its lists."""
    return {name: _median([run[name] for run in runs]) for name in runs[0] if not isinstance(runs[0][name], list)}


def _median(values: Sequence[Any]) -> Any:
    return medians(values) if isinstance(values[0], dict) else median(values)
