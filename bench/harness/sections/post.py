"""CSV bodies posted as fast as they are taken, through to the lake and Postgres, against a bare producer."""

import json
import time
from contextlib import closing
from pathlib import Path
from threading import Event, Lock

from harness import check, jobs, sql, threads
from harness.context import Bench
from harness.dataset import dataset
from harness.deployment import GROUP, ROUTE, STREAM, TOGETHER, WINDOW, Deployment, deploy
from harness.process import Process, cpu_seconds
from harness.support import Failure, Figures, unique
from harness.web import Client

SECONDS = 30
CONNECTIONS = 8
# About 22,000 rows.
BODY_BYTES = 1024 * 1024
# It holds them in memory.
MOST_ROWS = 40_000_000
MOST_BARE_ROWS = 5_000_000


class Flood:
    """Posts a file from its start, piece by piece, until the time is up or the file ends."""

    def __init__(self, url: str, csv: Path, seconds: float) -> None:
        self.rows = 0
        self.began = self.last_answer = time.monotonic()
        self._url, self._until = url, self.began + seconds
        self._file, self._lock = csv.open("rb"), Lock()
        self._header = self._file.readline()

    def close(self) -> None:
        self._file.close()

    def send(self, stop: Event) -> None:
        with closing(Client(self._url)) as client:
            while time.monotonic() < self._until and not stop.is_set() and (lines := self._next_lines()):
                rows = client.post_rows(ROUTE, self._header + lines)
                with self._lock:
                    self.rows += rows
                    self.last_answer = time.monotonic()

    def _next_lines(self) -> bytes:
        with self._lock:
            return self._file.read(BODY_BYTES) + self._file.readline()


def measure(bench: Bench) -> Figures:
    files = dataset(bench, jobs.hourly(bench.rows(MOST_ROWS)))
    with deploy(bench, TOGETHER) as deployment:
        figures = _flood(bench, deployment, files.csv)
        expected = deployment.check(f"{files.rows_sql} LIMIT {figures['rows']}")
        deployment.await_closed_windows(figures["rows"])
        check.require_equal("the window's lake table", expected, sql.lake_table(deployment.lake(WINDOW)), GROUP)
    bare = _bare_rate(bench, deployment.topic(STREAM), min(figures["rows"], MOST_BARE_ROWS))
    return figures | {"bare_rows_per_second": bare, "share_of_bare": figures["rows_per_second"] / bare}


def _flood(bench: Bench, deployment: Deployment, csv: Path) -> Figures:
    up, broker = deployment.processes["up"], bench.servers.broker_pid
    cpu_before, broker_before = up.usage().cpu_seconds, cpu_seconds(broker)
    lags: list[Figures] = []
    caught_up: dict[str, float] = {}
    with (
        closing(Flood(deployment.url("ingest"), csv, bench.seconds(SECONDS))) as flood,
        threads.running([flood.send] * CONNECTIONS) as is_sent,
    ):
        while True:
            # Rarely while it would take time from the load, and then often, to see the end exactly.
            time.sleep(0.1 if is_sent() else 1)
            was_sent, through, second = is_sent(), deployment.rows_through(), time.monotonic() - flood.began
            behind = {stage: max(flood.rows - rows, 0) for stage, rows in through.items()}
            if not lags or second >= lags[-1]["second"] + 1:
                lags.append({"second": second, "accepted": flood.rows} | behind)
            if was_sent:
                caught_up = {stage: second for stage, rows in behind.items() if not rows} | caught_up
            if len(caught_up) == len(behind):
                break
            if second > bench.patience:
                raise Failure(f"rows are still missing after {second:.0f} s: {behind}")
    # The lake's last rows wait for its timer, which says nothing of the rate. `lag_rows` shows whether it keeps up.
    usage, seconds = up.usage(), max(caught_up["windows"], caught_up["postgres"])
    return {
        "rows": flood.rows,
        "seconds": seconds,
        "rows_per_second": flood.rows / seconds,
        "posting_seconds": flood.last_answer - flood.began,
        "caught_up_seconds": caught_up,
        "lake_wait_seconds": max(caught_up["lake"] - seconds, 0),
        "cpu_seconds": usage.cpu_seconds - cpu_before,
        "broker_cpu_seconds": cpu_seconds(broker) - broker_before,
        "cores": (usage.cpu_seconds - cpu_before) / seconds,
        "peak_mib": usage.peak,
        "lag_rows": lags,
    }


def _bare_rate(bench: Bench, source: str, rows: int) -> float:
    kafka, topic = bench.servers.kafka, unique("bare")
    kafka.create(topic)
    command = [str(bench.tidemark.producer), kafka.brokers, topic, "--like", source, "--rows", str(rows)]
    with bench.scratch() as scratch, Process(command, scratch / "producer.log") as producer:
        producer.run_to_end(bench.patience)
        sent = json.loads(next(line for line in producer.log.read_text().splitlines() if line.startswith("{")))
    if sent["rows"] != rows or kafka.committed_end(topic) < rows:
        raise Failure(f"the bare producer did not deliver its {rows:,} rows")
    return float(rows / sent["seconds"])
