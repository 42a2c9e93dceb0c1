"""Compares Tidemark's answers to generated SQL with Postgres's.

Exits with 1 if an answer is wrong, a message shows the engine's internals, Tidemark panics or hangs, or more than 2% of
the queries are refused. Each failure is printed under SEED:INDEX, which --only repeats.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

from .postgres import Postgres, temporary_database, temporary_server
from .report import Report
from .tables import generate_tables
from .tidemark import CrashError, RefusalError, Tidemark
from .trials import Trial, run_trial
from .verdicts import Judge

QUERIES_PER_TABLE_SET = 100
PROGRESS_INTERVAL = 1000


def seed_and_index(text: str) -> tuple[int, int]:
    seed, index = text.split(":")
    return int(seed), int(index)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tests.sql", description=__doc__)
    parser.add_argument("--binary", type=Path, required=True, help="the tidemark to test")
    parser.add_argument(
        "--postgres", metavar="URL", help="a server to create a database on; without it, one is started"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--queries", type=positive, default=300, metavar="N", help="how many (%(default)s)")
    parser.add_argument("--jobs", type=positive, default=os.cpu_count(), help="queries at once (%(default)s)")
    parser.add_argument(
        "--only", type=seed_and_index, metavar="SEED:INDEX", help="repeat one query, and show its tables"
    )
    parser.add_argument(
        "--shrink", action=argparse.BooleanOptionalAction, help="look for a shorter query that fails (on with --only)"
    )
    parser.add_argument("--report", type=Path, metavar="FILE", help="write JSON lines of all that was not the same")
    arguments = parser.parse_args()
    if not arguments.binary.is_file():
        parser.error(f"there is no file {arguments.binary}")
    if arguments.shrink is None:
        arguments.shrink = arguments.only is not None
    arguments.indexes = range(arguments.queries)
    if arguments.only:
        arguments.seed, index = arguments.only
        arguments.indexes = [index]
    return arguments


def run_table_set(
    arguments: argparse.Namespace, postgres: Postgres, set_number: int, indexes: list[int]
) -> Iterator[Trial]:
    tables = generate_tables(arguments.seed, set_number)
    if arguments.only:
        for table in tables:
            print(f"{table.name}:\n{table.as_csv()}")
    postgres.load(tables)
    with tempfile.TemporaryDirectory(prefix="compare-sql-") as folder, ThreadPoolExecutor(arguments.jobs) as pool:
        tidemark = Tidemark(arguments.binary.resolve(), Path(folder), tables)
        try:
            tidemark.load()
        except (CrashError, RefusalError) as error:
            raise SystemExit(f"The tables of {arguments.seed}:{indexes[0]} could not be loaded: {error}") from error
        judge = Judge(postgres, tidemark)
        yield from pool.map(lambda index: run_trial(judge, arguments.seed, index, arguments.shrink), indexes)


def main() -> None:
    arguments = parse_arguments()
    with ExitStack() as stack:
        file = stack.enter_context(arguments.report.open("w", encoding="utf-8")) if arguments.report else None
        report = Report(file, prints_everything=arguments.only is not None)
        url = arguments.postgres or stack.enter_context(temporary_server())
        postgres = stack.enter_context(temporary_database(url))
        started = time.monotonic()
        for set_number, indexes in groupby(arguments.indexes, lambda index: index // QUERIES_PER_TABLE_SET):
            for trial in run_table_set(arguments, postgres, set_number, list(indexes)):
                report.add(trial)
                if report.query_count % PROGRESS_INTERVAL == 0:
                    print(f"{report.query_count} of {arguments.queries} queries", file=sys.stderr)
        report.print_summary(time.monotonic() - started)
    sys.exit(0 if report.has_passed() else 1)


if __name__ == "__main__":
    main()
