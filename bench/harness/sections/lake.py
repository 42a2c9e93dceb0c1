"""What it costs the lake to change a few rows of a large table of running totals."""

import json
from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path

from harness import sql
from harness.context import Bench
from harness.deployment import Deployment, deploy
from harness.support import MIB, ROOT, Failure, Figures, wait_for
from harness.web import Client, Metrics

KEYS = 5_000_000
ROWS_PER_POST = 100_000
ROUTE = "/v1/ingest/bench/payments"
LAKE_WRITER = "bench.totals.lake"
# By name, how many evenly spaced keys change. The last has keys in every file, and so is a full rewrite.
CHANGES = {"one": 1, "scattered": 1_000, "everywhere": 10_000}


def measure(bench: Bench) -> Figures:
    keys = bench.rows(KEYS)
    changed = {name: range(keys // count // 2, keys, max(keys // count, 1)) for name, count in CHANGES.items()}
    pipeline = ROOT / "bench" / "pipelines" / "totals.yaml"
    with deploy(bench, ("ingest", "processor"), pipeline) as deployment:
        table = deployment.scratch / "data" / "lake" / "bench" / "totals"
        _pay(bench, deployment, range(keys))
        changes = {name: _measure_change(bench, deployment, table, accounts) for name, accounts in changed.items()}
        _check(table, [range(keys), *changed.values()])
        peak_mib = deployment.processes["processor"].usage().peak
    return {"keys": keys, "changes": changes, "peak_mib": peak_mib}


def _measure_change(bench: Bench, deployment: Deployment, table: Path, accounts: range) -> Figures:
    earlier_entries = _log_entries(table)
    earlier_seconds = _metric(deployment, "commit_duration_seconds_sum")
    _pay(bench, deployment, accounts)
    entries = _log_entries(table) - earlier_entries
    actions = [json.loads(line) for entry in entries for line in entry.read_text().splitlines()]
    sizes = [action["add"]["size"] for action in actions if "add" in action]
    return {
        "keys": len(accounts),
        "files": len(sizes),
        "written_mib": sum(sizes) / MIB,
        "seconds": _metric(deployment, "commit_duration_seconds_sum") - earlier_seconds,
    }


def _pay(bench: Bench, deployment: Deployment, accounts: range) -> None:
    """Sends a payment for each account, and waits until the lake has the new totals."""
    wanted = _metric(deployment, "consumed_rows_total") + len(accounts)
    lines = (f"A{account:08},{account % 997}\n" for account in accounts)
    with closing(Client(deployment.url("ingest"))) as client:
        while body := "".join(islice(lines, ROWS_PER_POST)):
            client.post_rows(ROUTE, body.encode())
    wait_for("the lake's commit", lambda: _metric(deployment, "consumed_rows_total") >= wanted, bench.patience, 0.5)


def _metric(deployment: Deployment, name: str) -> float:
    return Metrics(deployment.url("processor")).total(name, consumer=LAKE_WRITER)


def _log_entries(table: Path) -> set[Path]:
    return set((table / "_delta_log").glob("0*.json"))


def _check(table: Path, paid: Sequence[range]) -> None:
    accounts = " UNION ALL ".join(f"FROM range({each.start}, {each.stop}, {each.step})" for each in paid)
    expected = f"SELECT printf('A%08d', range), sum(range % 997)::BIGINT, count(*) FROM ({accounts}) GROUP BY range"
    actual = f"SELECT account, total, payments FROM read_parquet({sql.quoted(table / '*.parquet')})"
    with sql.database() as database:
        for one, other in ((expected, actual), (actual, expected)):
            if count := sql.value(database, f"SELECT count(*) FROM (({one}) EXCEPT ALL ({other}))"):
                raise Failure(f"{count:,} running totals in the lake differ from batch SQL")
