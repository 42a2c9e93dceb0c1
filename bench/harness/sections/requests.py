"""One row in each POST, against the cheapest request that the same server answers."""

import json
from pathlib import Path

from harness import jobs, sql
from harness.context import Bench
from harness.deployment import ROUTE, TOGETHER, Deployment, deploy
from harness.process import Process
from harness.support import Failure, Figures, wait_for
from harness.web import Metrics

SECONDS = 15
CONNECTIONS = 256


def measure(bench: Bench) -> Figures:
    seconds = round(bench.seconds(SECONDS))
    with deploy(bench, TOGETHER) as deployment:
        bodies = deployment.scratch / "bodies.json"
        with sql.database() as database:
            database.execute(f"COPY ({jobs.hourly(jobs.HOURLY_KEYS).rows_sql}) TO {sql.quoted(bodies)}")
        health = _wrk(deployment, "/healthz", seconds)
        posts = _wrk(deployment, ROUTE, seconds, bodies)
        _check_arrival(deployment, posts["requests"])
    return {"healthz": health, "post": posts, "share_of_healthz": posts["per_second"] / health["per_second"]}


def _wrk(deployment: Deployment, path: str, seconds: int, *bodies: Path) -> Figures:
    script = Path(__file__).with_suffix(".lua")
    options = ["--threads=1", f"--connections={CONNECTIONS}", f"--duration={seconds}s", "--timeout=30s"]
    command = ["wrk", *options, f"--script={script}", deployment.url("ingest") + path, "--", *map(str, bodies)]
    with Process(command, deployment.scratch / "wrk.log") as wrk:
        wrk.run_to_end(seconds + 60)
    figures: Figures = json.loads(wrk.log.read_text().splitlines()[-1])
    if figures.pop("errors") or not figures["requests"]:
        raise wrk.failure(f"met errors at {path}")
    return figures | {"per_second": figures["requests"] / figures["seconds"]}


def _check_arrival(deployment: Deployment, answered: int) -> None:
    """wrk leaves a request under way on each connection when it stops, and those may be loaded too."""

    def have_arrived() -> bool:
        accepted = Metrics(deployment.url("ingest")).total("ingest_rows_total", outcome="accepted")
        return answered <= accepted == deployment.rows_through()["postgres"]

    wait_for(f"{answered:,} rows to reach Postgres", have_arrived)
    if (rows := deployment.rows_through()["postgres"]) > answered + CONNECTIONS:
        raise Failure(f"{answered:,} POSTs gave {rows:,} rows")
