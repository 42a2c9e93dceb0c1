"""Starts, measures and stops a command together with all its descendants. It reads /proc, so it needs Linux."""

import ctypes
import os
import select
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from harness.support import Failure

PR_SET_CHILD_SUBREAPER = 36
TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")


def adopt_orphans() -> None:
    """A descendant that outlives its parent then stays in /proc, with its CPU time, until we reap it."""
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


class Usage(NamedTuple):
    """Of a whole tree since its start. Memory is in MiB."""

    seconds: float
    cpu_seconds: float
    resident: float
    peak: float
    peak_anonymous: float


class Process:
    """The tree is a session of its own: that marks its members, and keeps Ctrl-C from them so that we set the order."""

    def __init__(self, command: Sequence[str | Path], log: Path, grace: float = 2) -> None:
        """`grace` is how long it gets after SIGTERM."""
        self.log, self._grace = log, grace
        self._seen: set[int] = set()
        self._peak = self._peak_anonymous = 0.0
        self._started = time.monotonic()
        with log.open("wb") as output:
            self._child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd=log.parent, start_new_session=True
            )
        self.pid = self._child.pid
        self._handle = os.pidfd_open(self.pid)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._child.terminate()
        self.has_ended(within=self._grace)
        self._child.kill()
        self._child.wait()
        while members := self._members():
            for pid in members:
                with suppress(ProcessLookupError, ChildProcessError):
                    os.kill(pid, signal.SIGKILL)
                    os.waitpid(pid, 0)
        os.close(self._handle)

    def has_ended(self, within: float = 0) -> bool:
        """Does not reap it, so that its CPU time can still be read."""
        return bool(select.select([self._handle], [], [], within)[0])

    def check_running(self) -> None:
        if self.has_ended():
            raise self.failure("ended by itself")

    def run_to_end(self, seconds: float) -> Usage:
        while not self.has_ended(within=0.1):
            if self.usage().seconds > seconds:
                raise self.failure(f"did not end in {seconds:.0f} s")
        usage = self.usage()
        if status := self._child.wait():
            raise self.failure(f"ended with status {status}")
        return usage

    def failure(self, what: str) -> Failure:
        lines = self.log.read_text(errors="replace").splitlines()[-30:]
        return Failure("\n    ".join([f"{self.log.stem} {what}. The end of its log:", *lines]))

    def usage(self) -> Usage:
        """Peaks are of the calls so far, and of the kernel's own mark for each member."""
        members = self._members()
        # A child that has not yet called exec shows its parent's memory, so a new one counts from the next call on.
        memories = [_memory(pid) for pid in members if pid in self._seen or pid == self.pid]
        self._seen = set(members)
        resident = sum(memory.get("VmRSS", 0) for memory in memories)
        self._peak = max([self._peak, resident, *(memory.get("VmHWM", 0) for memory in memories)])
        self._peak_anonymous = max(self._peak_anonymous, sum(memory.get("RssAnon", 0) for memory in memories))
        seconds = time.monotonic() - self._started
        return Usage(seconds, sum(map(cpu_seconds, members)), resident, self._peak, self._peak_anonymous)

    def member_named(self, program: str) -> int:
        return next(pid for pid in self._members() if _read(pid, "comm").strip() == program)

    def _members(self) -> list[int]:
        members = []
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with suppress(ProcessLookupError):
                if os.getsid(pid) == self.pid:
                    members.append(pid)
        return members


def cpu_seconds(pid: int) -> float:
    """User and system time, with that of the children it has reaped."""
    after_name = _read(pid, "stat").rpartition(")")[2].split()
    return sum(map(int, after_name[11:15])) / TICKS_PER_SECOND


def _memory(pid: int) -> dict[str, float]:
    sizes = (line.split() for line in _read(pid, "status").splitlines() if line.endswith(" kB"))
    return {name.rstrip(":"): int(size) / 1024 for name, size, _ in sizes}


def _read(pid: int, name: str) -> str:
    """Empty if the process has gone."""
    try:
        return Path(f"/proc/{pid}/{name}").read_text(errors="replace")
    except (FileNotFoundError, ProcessLookupError):
        return ""
