"""What every part of the harness needs."""

import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
MIB = 1 << 20

# What one measurement gives, as it is written to JSON.
Figures = dict[str, Any]


class Failure(Exception):
    """A measurement that cannot be trusted, or did not end."""


def is_tidemark(engine: str) -> bool:
    return engine.startswith("tidemark")


def say(message: str) -> None:
    print(time.strftime("%H:%M:%S"), message, file=sys.stderr, flush=True)


def unique(name: str) -> str:
    """Valid as the name of a window, topic, database or folder."""
    return f"{name.replace('-', '_')}_{uuid.uuid4().hex[:8]}"


def wait_for(what: str, condition: Callable[[], object], seconds: float = 120, every: float = 0.1) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"waited {seconds:.0f} s in vain for {what}")
        time.sleep(every)
