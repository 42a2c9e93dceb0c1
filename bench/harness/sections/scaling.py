"""Ten times the rows, and ten times the keys within a budget of memory."""

from harness import jobs, topic_run
from harness.context import Bench
from harness.support import Figures

BUDGET_MIB = 64
HOURLY_ROWS = 40_000_000
KEYS_ROWS = 5_000_000
KEYS = 1_000_000
SIZES = {"tenth": 10, "full": 1}


def measure(bench: Bench) -> Figures:
    budget = ["--window-memory", f"{BUDGET_MIB}MiB"]
    rows, keys = {}, {}
    for size, divisor in SIZES.items():
        rows[size] = topic_run.run(bench, jobs.hourly(bench.rows(HOURLY_ROWS // divisor)), "tidemark")
        job = jobs.keys(bench.rows(KEYS_ROWS), bench.rows(KEYS // divisor))
        keys[size] = topic_run.run(bench, job, "tidemark", budget)
    return {"rows": rows, "keys": keys, "budget_mib": BUDGET_MIB}
