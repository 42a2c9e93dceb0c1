"""The hourly job from a CSV file to files, with no servers. The time is from start to exit."""

from collections.abc import Sequence
from pathlib import Path

from harness import check, figures, jobs, peers, pipelines, sql
from harness.context import Bench
from harness.dataset import dataset
from harness.process import Process
from harness.support import Failure, Figures

WINDOW = "results"


def measure(bench: Bench, engine: str, rows: int) -> Figures:
    job = jobs.hourly(rows)
    files = dataset(bench, job)
    with bench.scratch() as scratch:
        command: Sequence[str | Path]
        if engine == "tidemark":
            pipeline, data = pipelines.write(job, scratch, window=WINDOW, window_lake=True), scratch / "data"
            command = [bench.tidemark.binary, "run", pipeline, "--input", f"{job.stream}={files.csv}", "--data", data]
            out = data / "lake" / pipelines.NAME / WINDOW
        else:
            out = scratch / "out"
            command = peers.file_command(engine, cache=bench.cache, csv=files.csv, out=out, scratch=scratch / "peer")
        with Process(command, scratch / f"{engine}.log") as process:
            usage = process.run_to_end(bench.patience)

        actual = sql.lake_table(out) if engine == "tidemark" else _written(out)
        # Each engine takes its own start as the arrival.
        expected = check.arrived_at(files.expected_sql, check.implied_arrival(files.expected_sql, actual))
        results = check.require_equal(f"{engine} on the file", expected, actual, job.group)
    return figures.of_run(job.rows, usage) | {"results": results}


def _written(out: Path) -> str:
    for kind in ("parquet", "json"):
        if any(out.rglob(f"*.{kind}")):
            return f"FROM read_{kind}({sql.quoted(out / '**' / f'*.{kind}')})"
    raise Failure("no results were written")
