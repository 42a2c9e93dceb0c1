"""What it costs the registrar to follow one changed partition, in a small table and in a large one."""

import time
from contextlib import closing
from datetime import date, timedelta

from harness.context import Bench
from harness.deployment import APART, ROUTE, WINDOW, Deployment, deploy
from harness.support import Figures, wait_for
from harness.web import Client

PARTITIONS = 10_000
FEW = 10
CHANGES = 4
FIRST_DAY = date(1990, 1, 1)
OURS = f"FROM tidemark.partitions WHERE table_name = '{WINDOW}'"


def measure(bench: Bench) -> Figures:
    many = max(2 * FEW, round(PARTITIONS * bench.scale))
    with deploy(bench, APART) as deployment, closing(Client(deployment.url("ingest"))) as client:
        figures = {}
        for name, days in (("few", range(FEW)), ("many", range(FEW, many))):
            client.post_rows(ROUTE, "".join(_row("IT", day) for day in days).encode())
            _await(deployment, "count(completed_at)", days.stop)
            figures[name] = {"partitions": days.stop} | _follow_changes(deployment, client, name[0].upper())
    return figures


def _follow_changes(deployment: Deployment, client: Client, letter: str) -> Figures:
    """Each change is a new window in the first partition."""
    ((rows, since),) = deployment.postgres.execute(f"SELECT sum(row_count), now() {OURS}")
    registrar = deployment.processes["registrar"]
    began, before = time.monotonic(), registrar.usage().cpu_seconds
    for change in range(CHANGES):
        client.post_rows(ROUTE, _row(letter + "ABCD"[change], 0).encode())
        _await(deployment, "sum(row_count)", rows + change + 1)
    usage, seconds = registrar.usage(), time.monotonic() - began
    ((written,),) = deployment.postgres.execute(f"SELECT count(*) {OURS} AND updated_at > %s", [since])
    return {
        "share_of_a_core": (usage.cpu_seconds - before) / seconds,
        "rows_written": written,
        "memory_mib": usage.resident,
    }


def _row(code: str, day: int) -> str:
    return f"Country,{code},1,1,{FIRST_DAY + timedelta(days=day)}\n"


def _await(deployment: Deployment, total: str, wanted: int) -> None:
    def is_reached() -> bool:
        return bool(deployment.postgres.execute(f"SELECT {total} {OURS}").fetchall() == [(wanted,)])

    wait_for(f"{total} in the catalog to be {wanted}", is_reached, seconds=600, every=0.5)
