"""The time from the start of a POST until each of many viewers of the live feed has it, and what they cost."""

import re
import selectors
import socket
import time
from contextlib import ExitStack, closing
from statistics import quantiles
from threading import Event
from urllib.parse import urlsplit

from harness import threads
from harness.context import Bench
from harness.deployment import APART, ROUTE, WINDOW, deploy
from harness.support import Failure, Figures, wait_for
from harness.web import Client

VIEWERS = 200
SECONDS = 30
POSTS_PER_SECOND = 5
# Every POST adds one to the same result, so its count says which have arrived.
ROW = b"Italy,IT,1,1,2024-01-01 10:00:00"
COUNT = re.compile(rb'"record_count":(\d+),')


class Crowd:
    def __init__(self, url: str, stack: ExitStack) -> None:
        # For each viewer, when it first had each POST.
        self.seen: list[list[float]] = [[] for _ in range(VIEWERS)]
        self._selector = stack.enter_context(selectors.DefaultSelector())
        address = urlsplit(url)
        for times in self.seen:
            viewer = stack.enter_context(socket.create_connection((address.hostname, address.port or 80)))
            viewer.sendall(f"GET /v1/live/covid/{WINDOW} HTTP/1.1\r\nHost: {address.netloc}\r\n\r\n".encode())
            self._selector.register(viewer, selectors.EVENT_READ, (viewer, times, bytearray()))

    def watch(self, stop: Event) -> None:
        while not stop.is_set():
            for key, _ in self._selector.select(0.1):
                viewer, times, unread = key.data
                if not (more := viewer.recv(1 << 16)):
                    raise Failure(f"a feed has ended after: {unread.decode()}")
                unread += more
                if counts := COUNT.findall(unread):
                    times += [time.monotonic()] * (int(counts[-1]) - len(times))
                del unread[: unread.rfind(b"\n\n") + 1]

    def all_have(self, posts: int) -> bool:
        return all(len(times) == posts for times in self.seen)


def measure(bench: Bench) -> Figures:
    posts = max(2, round(bench.seconds(SECONDS) * POSTS_PER_SECOND))
    with ExitStack() as stack:
        deployment = stack.enter_context(deploy(bench, APART))
        console, crowd = deployment.processes["console"], Crowd(deployment.url("console"), stack)
        client = stack.enter_context(closing(Client(deployment.url("ingest"))))
        has_ended = stack.enter_context(threads.running([crowd.watch]))
        client.post_rows(ROUTE, ROW)
        wait_for("every viewer to have the first row", lambda: has_ended() or crowd.all_have(1))

        before, began = console.usage(), time.monotonic()
        due = [began + number / POSTS_PER_SECOND for number in range(posts)]
        for when in due:
            time.sleep(max(0, when - time.monotonic()))
            client.post_rows(ROUTE, ROW)
        wait_for("every viewer to have every row", lambda: has_ended() or crowd.all_have(1 + posts))
        after = console.usage()
    waits = [seen - when for times in crowd.seen for seen, when in zip(times[1:], due, strict=True)]
    cuts = quantiles(waits, n=100, method="inclusive")
    return {
        "viewers": VIEWERS,
        "posts": posts,
        "seconds_until_seen": {"p50": cuts[49], "p95": cuts[94], "max": max(waits)},
        "console_cores": (after.cpu_seconds - before.cpu_seconds) / (after.seconds - before.seconds),
        "console_peak_mib": after.peak,
    }
