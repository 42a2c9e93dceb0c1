"""A steady load of small POSTs, on a schedule that does not wait for answers."""

import itertools
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from datetime import datetime, timedelta
from string import ascii_uppercase
from threading import Event

from harness import threads
from harness.deployment import ROUTE, Deployment
from harness.web import Client

ROWS_PER_SECOND = 5000
CONNECTIONS = 32
CODES = ["".join(pair) for pair in itertools.product(ascii_uppercase[:10], repeat=2)]
POSTS_PER_SECOND = ROWS_PER_SECOND / len(CODES)
START = datetime.fromisoformat("2024-01-01")
# An hour of event time passes in eight seconds, so windows keep closing and their lake table keeps growing.
STEP_SECONDS = 9
# Those of the example's window.
WINDOW_SECONDS = 3600
WATERMARK_SECONDS = 300
BODY = "".join(f"Country {code},{code},{{number}},{{number}},{{time}}Z\n" for code in CODES)


class SteadyLoad:
    """POSTs are numbered from 1. Each has a row for every key, with its number as the values."""

    def __init__(self, deployment: Deployment, seconds: float) -> None:
        self.posts = round(seconds * POSTS_PER_SECOND)
        self.rows = self.posts * len(CODES)
        self.answered: dict[int, float] = {}
        self._url = deployment.url("ingest")
        self._numbers = itertools.count(1)
        self._began = 0.0

    def sending(self) -> AbstractContextManager[Callable[[], bool]]:
        self._began = time.monotonic()
        return threads.running([self._send] * CONNECTIONS)

    def due(self, number: int) -> float:
        """Latency counts from here, so that a sender that falls behind hides nothing."""
        return self._began + number / POSTS_PER_SECOND

    def closing_posts(self) -> dict[datetime, int]:
        """By the start of each window that the load closes, the POST that takes the watermark to its end."""
        closing_posts = {}
        for start in range(0, self.posts * STEP_SECONDS, WINDOW_SECONDS):
            number = math.ceil((start + WINDOW_SECONDS + WATERMARK_SECONDS) / STEP_SECONDS)
            if number <= self.posts:
                closing_posts[START + timedelta(seconds=start)] = number
        return closing_posts

    @property
    def rows_per_second(self) -> float:
        return self.rows / (max(self.answered.values()) - self._began)

    @property
    def rows_sql(self) -> str:
        return f"""
            SELECT
                unnest({CODES}) AS country_code_final, number AS global_new_confirmed, number AS global_total_deaths,
                TIMESTAMP '{START}' + to_seconds(number * {STEP_SECONDS}) AS event_ts
            FROM generate_series(1, {self.posts}) posts(number)"""

    def _send(self, stop: Event) -> None:
        with closing(Client(self._url)) as client:
            while (number := next(self._numbers)) <= self.posts:
                event_time = START + timedelta(seconds=number * STEP_SECONDS)
                body = BODY.format(number=number, time=event_time.isoformat()).encode()
                if stop.wait(self.due(number) - time.monotonic()):
                    return
                client.post_rows(ROUTE, body)
                self.answered[number] = time.monotonic()
