"""Freezes a release: has its binary load a folder's `before` files, and keeps what it stored and what it offers.

For a new release, copy the last folder's pipeline.yaml, expected.sql, `before` and `after`, add what is new, and run
this with the Python of `scripts/test`. A folder that has been frozen never changes: only its own binary could write it.
"""

import argparse
import gzip
import json
import os
import re
import shutil
import socket
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from compare import differences, stream_of
from interface import Client, interface
from outputs import PIPELINE, Topics

TOPIC_PREFIX = "frozen."
DROPPED_FROM = f"{PIPELINE}.pruned"
DROPPED_DAY = "2025-03-29"
# The tests ask the same, and expect the same answers.
QUESTIONS = [
    ["predict", f"{PIPELINE}.carriers", "weight=12", "wrap=box", "--pipeline", "."],
    ["recommend", f"{PIPELINE}.picks", "--user", "1", "--json", "--pipeline", "."],
]
TIMEOUT_SECONDS = 240


def eventually(look: Callable[[], object], wanted: object = True) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while True:
        try:
            found = look()
        except Exception as error:  # noqa: BLE001 - a reader fails in its own way until there is something to read
            found = error
        if found == wanted:
            return
        if time.monotonic() > deadline:
            raise TimeoutError(f"{found!r} instead of {wanted!r}")
        time.sleep(1)


def without_prose(members: dict[str, object]) -> dict[str, object]:
    """A later release may put the reason for a recommendation in other words."""
    return {key: value for key, value in members.items() if key != "why"}


class Workplace:
    """A folder with the release's pipeline file, in which its binary runs."""

    def __init__(self, binary: Path, release: Path, folder: Path) -> None:
        folder.mkdir()
        shutil.copy(release / "pipeline.yaml", folder)
        self.binary = binary
        self.release = release
        self.folder = folder
        self.data = folder / "tidemark-data"
        self.inputs = sorted((release / "before").iterdir())
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("TIDEMARK_")}

    def run(self, *arguments: str) -> str:
        return subprocess.check_output([self.binary, *arguments], cwd=self.folder, env=self.environment, text=True)

    @contextmanager
    def serving(self, *arguments: str) -> Iterator[Callable[[], str]]:
        """Runs a command until the block ends, and then stops it cleanly. Gives a way to read its next line."""
        command = [str(self.binary), *arguments, "--log", "warn"]
        with subprocess.Popen(
            command, cwd=self.folder, env=self.environment, stdout=subprocess.PIPE, text=True
        ) as child:
            assert child.stdout
            try:
                yield child.stdout.readline
            finally:
                child.terminate()
                child.communicate()
        assert child.returncode == 0, f"{arguments[0]} did not stop cleanly"

    def keep_answers(self) -> None:
        answers = [
            {"arguments": question, "answer": json.loads(self.run(*question), object_hook=without_prose)}
            for question in QUESTIONS
        ]
        (self.folder / "answers.json").write_text(json.dumps(answers))

    def archive(self, name: str, members: list[str]) -> None:
        for card in self.data.glob("instances/*/card.json"):
            card.write_text(json.dumps(json.loads(card.read_text()) | {"host": "localhost"}))
        # With no name or time in its header, and no owners.
        with (
            (self.release / name).open("wb") as file,
            gzip.GzipFile(filename="", mode="wb", fileobj=file, mtime=0) as packed,
            tarfile.open(fileobj=packed, mode="w", format=tarfile.GNU_FORMAT) as archive,
        ):
            for member in members:
                archive.add(self.folder / member, member, filter=self.anonymous)

    def anonymous(self, entry: tarfile.TarInfo) -> tarfile.TarInfo:
        if entry.isfile():
            content = (self.folder / entry.name).read_bytes()
            for private in [Path.home(), self.release]:
                assert f"{private}/".encode() not in content, f"{entry.name} names {private}"
        return entry.replace(uid=0, gid=0, uname="", gname="", deep=False)


def freeze_run(place: Workplace) -> None:
    # One run for each file, since a run loads the streams that are looked up first.
    for file in place.inputs:
        shutil.copy(file, place.folder)
        place.run("run", ".", "--input", f"{stream_of(file)}={file.name}")
    place.run("partitions", "drop", DROPPED_FROM, DROPPED_DAY, "--pipeline", ".")
    place.run("audit", ".")
    found = list(differences(place.release, ["before"], place.data / "lake"))
    assert not found, "\n".join(found)
    place.keep_answers()
    place.archive("run.tar.gz", ["tidemark-data", "answers.json"])


def post_inputs(place: Workplace, client: Client) -> None:
    eventually(lambda: client.ask("/readyz").status, 200)
    for file in place.inputs:
        stream = stream_of(file)
        # A plain key is forgotten after seven days. That of a file is kept, so the tests can repeat it in any year.
        query = "?as=file" if stream == "orders" else ""
        headers = {"X-File-Name": file.name, "Idempotency-Key": file.name}
        answer = client.ask(f"/v1/ingest/{PIPELINE}/{stream}{query}", file.read_bytes(), headers)
        assert answer.status == 200, answer.text


def settled_interface(look: Callable[[], set[str]]) -> list[str]:
    """Some metrics and tables appear only after a while, so it looks until nothing more has."""
    earlier: set[str] = set()
    while (facts := look()) != earlier:
        earlier = facts
        time.sleep(15)
    implied = {fact.partition(": ")[0] for fact in facts if ": " in fact}
    return sorted(facts - implied)


def portable_dump(postgres: str) -> str:
    """Plain statements, without psql's own commands or settings that Postgres 15 does not know."""
    dump = subprocess.check_output(["pg_dump", "--inserts", "--no-owner", "--no-privileges", postgres], text=True)
    return re.sub(r"^(\\(un)?restrict |SET transaction_timeout).*\n", "", dump, flags=re.MULTILINE)


def freeze_up(place: Workplace, schemas: Path) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        listen = f"127.0.0.1:{probe.getsockname()[1]}"
    client = Client(f"http://{listen}")
    lake = place.data / "lake"
    with place.serving("infra", "--data", "servers") as next_line:
        brokers = next_line().split()[1]
        postgres = next_line().split()[1]
        topics = Topics(brokers, TOPIC_PREFIX)
        place.environment.update(TIDEMARK_KAFKA=brokers, TIDEMARK_POSTGRES=postgres, TIDEMARK_TOPIC_PREFIX=TOPIC_PREFIX)
        with place.serving("up", ".", "--listen", listen, "--lake-commit", "1s"):
            post_inputs(place, client)
            # The partition must be in the lake before it can be dropped.
            eventually(lambda: DROPPED_DAY in place.run("partitions", "list", DROPPED_FROM))
            place.run("partitions", "drop", DROPPED_FROM, DROPPED_DAY)
            eventually(lambda: list(differences(place.release, ["before"], lake, topics, postgres)), [])
            facts = settled_interface(lambda: interface(place.binary, schemas, client, topics, postgres, lake))
            place.run("audit", ".")
        (place.folder / "postgres.sql").write_text(portable_dump(postgres))
    (place.release / "interface.txt").write_text("".join(f"{fact}\n" for fact in facts))
    place.keep_answers()

    # Without its remembered ports, its settings and its own log, which belong to this machine.
    (place.folder / "servers/kafka").rename(place.folder / "kafka")
    kafka = ["kafka/cluster-id", "kafka/node-0"]
    place.archive("up.tar.gz", ["tidemark-data", "answers.json", "postgres.sql", *kafka])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="like tests/releases/2")
    parser.add_argument("binary", type=Path)
    parser.add_argument("schemas", type=Path, help="the folder `schemas` of the binary's source")
    arguments = parser.parse_args()

    release = arguments.release.resolve()
    binary = arguments.binary.resolve()
    # The catalog records the lake's path, so the folder's name must say nothing of the machine.
    with tempfile.TemporaryDirectory(prefix="tidemark-release-", dir="/tmp") as scratch:
        freeze_run(Workplace(binary, release, Path(scratch, "run")))
        freeze_up(Workplace(binary, release, Path(scratch, "up")), arguments.schemas)


if __name__ == "__main__":
    main()
