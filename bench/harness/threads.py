"""Threads that stop when their section does, and whose errors are not lost."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

Task = Callable[[Event], None]


@contextmanager
def running(tasks: Iterable[Task]) -> Iterator[Callable[[], bool]]:
    """Each task must end soon after its event is set. Yields a test of whether all have ended, which raises errors."""
    stop, listed = Event(), list(tasks)
    with ThreadPoolExecutor(len(listed)) as pool:
        futures = [pool.submit(task, stop) for task in listed]

        def have_ended() -> bool:
            ended = [future for future in futures if future.done()]
            for future in ended:
                future.result()
            return len(ended) == len(futures)

        try:
            yield have_ended
        finally:
            stop.set()
    have_ended()
