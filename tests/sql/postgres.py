"""The reference: a database of our own, on a given server or on one that lasts as long as this process."""

import os
import pwd
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg

from .dialect import POSTGRES_FUNCTIONS
from .results import Row
from .tables import COLUMNS, SCHEMA, Table

START_TIMEOUT_SECONDS = 120
# Runs a server until its standard input closes, so that it stops however this process ends.
GUARD = Path(__file__).parents[2] / "shared/app/local-servers/src/guard.sh"
INSTALLATIONS = (
    "usr/lib/postgresql/*/bin",
    "usr/pgsql-*/bin",
    "opt/homebrew/opt/postgresql*/bin",
    "usr/local/opt/postgresql*/bin",
)
SERVER_SETTINGS = ("listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off")
SESSION_SETTINGS = "-c timezone=UTC -c jit=off -c statement_timeout=20s"
# Text sorts by its bytes, as in Tidemark, but has Unicode's upper and lower case. macOS knows only the second name.
CASE_MAPPINGS = ("C.UTF-8", "en_US.UTF-8")


class Postgres:
    """Threads may share it: the connection takes their statements in turn."""

    def __init__(self, connection: psycopg.Connection[Row]) -> None:
        self.connection = connection
        connection.execute(POSTGRES_FUNCTIONS)

    def load(self, tables: list[Table]) -> None:
        self.connection.execute(f"DROP SCHEMA IF EXISTS {SCHEMA} CASCADE; CREATE SCHEMA {SCHEMA}")
        columns = ", ".join(f"{column.name} {column.postgres_type}" for column in COLUMNS)
        for table in tables:
            self.connection.execute(f"CREATE TABLE {SCHEMA}.{table.name} ({columns})")
            with self.connection.cursor().copy(f"COPY {SCHEMA}.{table.name} FROM STDIN") as copy:
                for row in table.rows:
                    copy.write_row(row)

    def answer(self, sql: str) -> list[Row] | psycopg.Error:
        """An error is Postgres's word on this SQL. A lost connection is raised instead."""
        try:
            return self.connection.execute(sql).fetchall()
        except psycopg.Error as error:
            if self.connection.broken:
                raise
            return error


@contextmanager
def temporary_database(url: str) -> Iterator[Postgres]:
    name = f"compare_sql_{secrets.token_hex(6)}"
    with psycopg.connect(url, autocommit=True) as server:
        create_database(server, name)
        try:
            with psycopg.connect(
                url, dbname=name, autocommit=True, prepare_threshold=None, options=SESSION_SETTINGS
            ) as connection:
                yield Postgres(connection)
        finally:
            server.execute(f"DROP DATABASE {name} WITH (FORCE)")


def create_database(server: psycopg.Connection[Row], name: str) -> None:
    for locale in CASE_MAPPINGS:
        try:
            server.execute(
                f"CREATE DATABASE {name} TEMPLATE template0 ENCODING UTF8 LC_COLLATE 'C' LC_CTYPE '{locale}'"
            )
        except psycopg.errors.WrongObjectType:
            continue
        return
    raise SystemExit(f"Postgres has none of the locales {', '.join(CASE_MAPPINGS)}.")


@contextmanager
def temporary_server() -> Iterator[str]:
    """Starts a cluster on a loopback port, and gives its URL."""
    programs = find_programs()
    # The server's user may have no way into a private TMPDIR of root's.
    parent = "/tmp" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory(prefix="compare-sql-postgres-", dir=parent) as folder:
        account = claim_for_server(folder)
        options: dict[str, Any] = {"cwd": folder, "env": {**os.environ, "LC_ALL": "C"}, **account}
        initdb = [str(programs / "initdb"), "--username=tidemark", "--auth=trust", "--locale=C", "--no-sync", "data"]
        subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL, **options)

        port = free_port()
        command = ["/bin/sh", "-c", GUARD.read_text(), "guard", "INT", str(programs / "postgres"), "-D", "data"]
        command += [f"--{setting}" for setting in (*SERVER_SETTINGS, f"port={port}")]
        log = Path(folder, "log")
        with (
            log.open("w") as output,
            subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True, **options
            ) as server,
        ):
            await_ready(server, Path(folder), log)
            yield f"postgresql://tidemark@127.0.0.1:{port}/postgres"


def find_programs() -> Path:
    folders = [folder for pattern in INSTALLATIONS for folder in sorted(Path("/").glob(pattern), reverse=True)]
    if on_path := shutil.which("initdb"):
        folders.append(Path(on_path).parent)
    for folder in folders:
        if (folder / "initdb").is_file():
            return folder
    raise SystemExit(
        "The server programs of PostgreSQL were not found. Install version 15 or later, or give --postgres."
    )


def claim_for_server(folder: str) -> dict[str, Any]:
    """Postgres refuses to run as root. Gives the folder to another user then, and the options to run as that user."""
    if os.geteuid() != 0:
        return {}
    try:
        user = pwd.getpwnam("postgres")
    except KeyError:
        user = pwd.getpwnam("nobody")
    os.chown(folder, user.pw_uid, user.pw_gid)
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


def await_ready(server: subprocess.Popen[Any], folder: Path, log: Path) -> None:
    status = folder / "data/postmaster.pid"
    deadline = time.monotonic() + START_TIMEOUT_SECONDS
    while not (status.exists() and "ready" in status.read_text().split()):
        if server.poll() is not None or time.monotonic() > deadline:
            raise SystemExit(f"Postgres did not start:\n{log.read_text()}")
        time.sleep(0.05)
