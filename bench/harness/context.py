"""What the sections share: options, folders and the servers."""

import json
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import psycopg

from harness.kafka import Kafka
from harness.process import Process
from harness.support import Failure, say, unique
from harness.tidemark import Tidemark


@dataclass(frozen=True)
class Servers:
    kafka: Kafka
    postgres: str
    broker_pid: int

    def versions(self) -> dict[str, str]:
        """Kafka does not tell clients its version, but the jars on its class path do."""
        arguments = Path(f"/proc/{self.broker_pid}/cmdline").read_text().split("\0")
        jar = next(Path(arguments[arguments.index("-cp") + 1]).parent.glob("kafka-clients-*.jar"))
        with psycopg.connect(self.postgres) as connection:
            ((postgres,),) = connection.execute("SHOW server_version")
        return {"kafka": jar.stem.removeprefix("kafka-clients-"), "postgres": postgres.split()[0]}


@dataclass
class Bench:
    tidemark: Tidemark
    # An earlier build, to compare with.
    baseline: Tidemark | None
    cache: Path
    work: Path
    scale: float
    cleanup: ExitStack
    # Of what takes part. The servers are added when they start.
    versions: dict[str, str]

    def rows(self, full: int) -> int:
        return max(round(full * self.scale), 1)

    def seconds(self, full: float, least: float = 3) -> float:
        return max(full * self.scale, least)

    @property
    def patience(self) -> float:
        """The seconds after which an engine is given up."""
        return self.seconds(3600, least=300)

    def folder(self, name: str) -> Path:
        """One that `--work` keeps."""
        (self.work / name).mkdir(parents=True, exist_ok=True)
        return self.work / name

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        folder = self.folder(unique("scratch"))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def using_baseline(self) -> Iterator[None]:
        if self.baseline is None:
            raise Failure("no --baseline was given")
        measured = self.tidemark
        self.tidemark = self.baseline
        try:
            yield
        finally:
            self.tidemark = measured

    def delete_used_topics(self) -> None:
        """All but those of the loads. The broker might otherwise compact them during the next run."""
        notes = self.folder("loads").glob("*.json")
        kept = {topic for note in notes for topic in json.loads(note.read_text())["topics"]}
        self.servers.kafka.delete_all_but(kept)

    @cached_property
    def servers(self) -> Servers:
        """Started on first use, and stopped at the end."""
        say("Starting Kafka and Postgres")
        data = self.work / "servers"
        command: list[str | Path] = [self.tidemark.binary, "infra", "--data", data]
        infra = self.cleanup.enter_context(Process(command, self.work / "infra.log", grace=60))
        status = self.tidemark.await_ready(data, [infra])
        servers = Servers(Kafka(status["kafka"]), status["postgres"], infra.member_named("java"))
        self.versions |= servers.versions()
        return servers
