"""Running the binary under test."""

import json
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness.process import Process
from harness.support import Failure, wait_for


@dataclass(frozen=True)
class Tidemark:
    binary: Path

    @property
    def producer(self) -> Path:
        return self.binary.with_name("tidemark-bench-producer")

    def copy_to(self, folder: Path) -> "Tidemark":
        """So that a build in the meantime does not change what is measured."""
        folder.mkdir()
        if self.producer.exists():
            shutil.copy(self.producer, folder)
        return Tidemark(Path(shutil.copy(self.binary, folder / "tidemark")))

    def output(self, *arguments: str | Path) -> str:
        done = self._run(*arguments)
        if done.returncode != 0:
            raise Failure(f"tidemark {arguments[0]} failed: {done.stderr}")
        return done.stdout

    def service_command(self, role: str, pipeline: Path, data: Path, flags: Sequence[str]) -> list[str | Path]:
        return [self.binary, role, pipeline, "--data", data, "--listen", "127.0.0.1:0", *flags]

    @contextmanager
    def service(self, role: str, pipeline: Path, data: Path, flags: Sequence[str]) -> Iterator[Process]:
        with Process(self.service_command(role, pipeline, data, flags), data.parent / f"{role}.log") as process:
            yield process

    def await_ready(self, data: Path, processes: Sequence[Process]) -> dict[str, Any]:
        """Returns what `tidemark status` then says."""
        status: dict[str, Any] = {}

        def is_ready() -> bool:
            for process in processes:
                process.check_running()
            # It prints nothing until the folder has been set up.
            status.update(json.loads(self._run("status", "--json", "--data", data).stdout or "{}"))
            listed = {process["pid"] for process in status.get("processes", [])}
            return bool(status.get("ready")) and listed == {process.pid for process in processes}

        # The first start of a broker includes fetching it.
        wait_for("Tidemark to be ready", is_ready, seconds=600, every=0.2)
        return status

    def _run(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        return subprocess.run([self.binary, *arguments], capture_output=True, text=True, timeout=120, check=False)
