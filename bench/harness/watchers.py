"""Notes when each POST of a steady load can be seen from outside: in the output topic, Postgres and the lake."""

import json
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from threading import Event

from harness import sql
from harness.deployment import GROUP, STREAM, WINDOW, Deployment
from harness.kafka import Kafka
from harness.steady import CODES
from harness.support import Failure

POLL_SECONDS = 0.02


class Sightings:
    def __init__(self) -> None:
        # When each POST was first seen, in the order of their numbers.
        self.times: list[float] = []
        self._parts: dict[str, dict[object, tuple[int, int]]] = {code: {} for code in CODES}
        self._complete = dict.fromkeys(CODES, 0)

    def note(self, when: float, parts: Iterable[tuple[str, object, int, int]]) -> None:
        """A part is a key, a window or file, its count of rows and the sum of their numbers. It replaces its like."""
        changed = set()
        for code, place, count, total in parts:
            self._parts[code][place] = (count, total)
            changed.add(code)
        for code in changed:
            count, total = map(sum, zip(*self._parts[code].values(), strict=True))
            # POSTs can overtake each other. Only the numbers from 1 to `count` have so small a sum.
            if total == count * (count + 1) // 2:
                self._complete[code] = count
        self.times += [when] * (min(self._complete.values()) - len(self.times))


def topic(kafka: Kafka, deployment: Deployment, sightings: Sightings, stop: Event) -> None:
    with kafka.reader(deployment.topic(WINDOW)) as consumer:
        while not stop.is_set():
            messages, when = consumer.consume(10_000, POLL_SECONDS), time.monotonic()
            if errors := [message.error() for message in messages if message.error()]:
                raise Failure(f"could not read the output topic: {errors[0]}")
            rows = (json.loads(message.value() or b"") for message in messages)
            sightings.note(
                when, ((r[GROUP], r["window_start"], r["record_count"], r["hourly_confirmed"]) for r in rows)
            )


def postgres(deployment: Deployment, sightings: Sightings, stop: Event) -> None:
    totals = f"SELECT {GROUP}, 0, sum(record_count)::int8, sum(hourly_confirmed)::int8 FROM covid.{WINDOW} GROUP BY 1"
    while not stop.wait(POLL_SECONDS):
        parts = deployment.postgres.execute(totals).fetchall()
        sightings.note(time.monotonic(), parts)


def stream_lake(deployment: Deployment, sightings: Sightings, stop: Event) -> None:
    with sql.database() as database:
        for when, files in _commits(deployment.lake(STREAM), stop):
            totals = f"SELECT {GROUP}, ?, count(*), sum(global_new_confirmed) FROM read_parquet(?) GROUP BY 1"
            sightings.note(when, database.execute(totals, [files[0], files]).fetchall())


def window_lake(deployment: Deployment, seen: dict[datetime, float], stop: Event) -> None:
    """Notes, by its start, when each window first has a row for every key. The lake gets only closed windows."""
    keys: defaultdict[datetime, set[str]] = defaultdict(set)
    with sql.database() as database:
        for when, files in _commits(deployment.lake(WINDOW), stop):
            rows = database.execute(f"SELECT window_start::TIMESTAMP, {GROUP} FROM read_parquet(?)", [files])
            for start, key in rows.fetchall():
                keys[start].add(key)
                if len(keys[start]) == len(CODES):
                    seen.setdefault(start, when)


def _commits(table: Path, stop: Event) -> Iterator[tuple[float, list[str]]]:
    """When each commit appears, and the files that it adds. A file is not part of the table before the log names it."""
    version = 0
    while not stop.wait(POLL_SECONDS):
        entry = table / "_delta_log" / f"{version:020}.json"
        if not entry.exists():
            continue
        when, actions = time.monotonic(), map(json.loads, entry.read_text().splitlines())
        added = [action["add"] for action in actions if "add" in action]
        # Compaction adds files whose rows have been seen already.
        if files := [str(table / add["path"]) for add in added if add["dataChange"]]:
            yield when, files
        version += 1
