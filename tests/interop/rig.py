"""Servers and services that end with the check that started them."""

import json
import os
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ.get("INTEROP_BINARY", "tidemark")
PATIENCE_SECONDS = 240


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def expect(what: str, look: Callable[[], object], wanted: object) -> None:
    """Polls until `look` gives what is wanted."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            found = look()
        except Exception as error:  # noqa: BLE001 - a reader fails in its own way until there is something to read
            found = f"{error} {getattr(error, 'stderr', '')}"
        if found == wanted:
            print(f"  ok: {what}", flush=True)
            return
        if time.monotonic() > deadline:
            raise AssertionError(f"{what}: {found!r} instead of {wanted!r}")
        time.sleep(1)


class Rig(ExitStack):
    """A folder, and the processes that run in it."""

    def __init__(self, folder: Path, environment: Mapping[str, str]) -> None:
        super().__init__()
        folder.mkdir(exist_ok=True)
        self.folder = folder
        own = {name: value for name, value in os.environ.items() if not name.startswith(("TIDEMARK_", "AWS_"))}
        self.environment = own | dict(environment)

    def start(self, name: str, *command: str) -> subprocess.Popen[bytes]:
        log = self.enter_context((self.folder / f"{name}.log").open("ab"))
        process = subprocess.Popen(command, cwd=self.folder, env=self.environment, stdout=log, stderr=log)
        self.callback(process.wait)
        self.callback(process.terminate)
        return process

    def await_port(self, what: str, port: int) -> None:
        expect(f"{what} listens", lambda: socket.create_connection(("127.0.0.1", port)).close(), None)

    def run(self, *command: str) -> str:
        done = subprocess.run(
            command,
            cwd=self.folder,
            env=self.environment,
            capture_output=True,
            text=True,
            check=False,
            timeout=PATIENCE_SECONDS,
        )
        if done.returncode:
            raise RuntimeError(done.stdout + done.stderr)
        return done.stdout.strip()

    def tidemark(self, *arguments: str) -> str:
        return self.run(BINARY, *arguments)

    def postgres(self, sql: str) -> str:
        return self.run("psql", self.environment["TIDEMARK_POSTGRES"], "--no-psqlrc", "-At", "-c", sql)

    def serve(self, role: str, *flags: str) -> tuple[subprocess.Popen[bytes], str]:
        """Starts a service on `pipeline.yaml`. Returns it, and its address, once it is ready."""
        address = f"127.0.0.1:{free_port()}"
        process = self.start(role, BINARY, role, ".", "--listen", address, "--lake-commit", "1s", *flags)
        expect(f"{role} is ready", lambda: self.tidemark("ready", "--listen", address) is None, False)
        return process, f"http://{address}"


def post(url: str, body: str) -> int:
    """Returns how many rows were accepted."""
    with urllib.request.urlopen(url, body.encode()) as answer:
        return int(json.load(answer)["accepted"])
