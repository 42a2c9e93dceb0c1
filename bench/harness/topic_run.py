"""One engine's run of a job, from a loaded topic to a new output topic."""

import os
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from harness import check, figures, peers, pipelines
from harness.context import Bench
from harness.dataset import dataset
from harness.jobs import Job
from harness.load import loaded
from harness.process import Process, Usage, cpu_seconds
from harness.support import Figures, say, unique

# Tidemark's entries, with the encoding of the topic that each reads.
ENCODINGS = {"tidemark": "avro", "tidemark-arrow": "arrow"}

SAMPLE_SECONDS = 0.1
STILL_SECONDS = 3
# A JVM that only polls, checkpoints and compiles stays below this, and an engine at work far above.
IDLE_CORES = 0.35
PROGRESS_SECONDS = 30


class Sample(NamedTuple):
    usage: Usage
    broker_cpu_seconds: float
    output: int


def run(bench: Bench, job: Job, engine: str, flags: Sequence[str] = ()) -> Figures:
    """`flags` are for Tidemark."""
    encoding = ENCODINGS.get(engine, "avro")
    load, kafka, window = loaded(bench, job, encoding), bench.servers.kafka, unique(engine)
    bench.delete_used_topics()
    # Made here for Tidemark too, so that all write to the same kind of topic.
    sink = f"{load.prefix}{pipelines.NAME}.{window}"
    kafka.create(sink)
    # Or this run's commits would wait behind what the last has written.
    os.sync()
    with bench.scratch() as scratch:
        command: Sequence[str | Path]
        if engine in ENCODINGS:
            pipeline = pipelines.write(job, scratch, window=window, encoding=encoding)
            flags = ["--kafka", kafka.brokers, "--topic-prefix", load.prefix, *flags]
            command = bench.tidemark.service_command("processor", pipeline, scratch / "data", flags)
        else:
            schema = scratch / "schema.avsc"
            schema.write_text(load.avro_schema)
            command = peers.topic_command(
                engine,
                job.name,
                cache=bench.cache,
                brokers=kafka.brokers,
                source=load.source,
                sink=sink,
                schema=schema,
                scratch=scratch / "peer",
            )
        with Process(command, scratch / f"{engine}.log") as process:
            first, last = _watch(bench, process, sink)

        kafka.dump(sink, scratch / "output.json")
        expected = check.arrived_at(dataset(bench, job).expected_sql, load.arrival)
        actual = check.last_values(scratch / "output.json", expected, job.group)
        if engine in ENCODINGS:
            expected = f"SELECT *, true AS final FROM ({expected})"
        results = check.require_equal(f"{engine} on {job.label}", expected, actual, job.group)
    say(f"  {job.label}: {last.usage.seconds:.1f} s, {last.usage.cpu_seconds:.1f} CPU s, {results:,} results are right")
    return figures.of_run(job.rows, last.usage) | {
        "startup_seconds": first.usage.seconds,
        "broker_cpu_seconds": last.broker_cpu_seconds,
        "results": results,
        "output_offsets": last.output,
    }


def _watch(bench: Bench, process: Process, sink: str) -> tuple[Sample, Sample]:
    """The samples at the first and the last change of the output. The one rule that ends a run for every engine."""
    servers = bench.servers
    broker_before = cpu_seconds(servers.broker_pid)
    changes: list[Sample] = []
    recent: deque[Usage] = deque(maxlen=round(STILL_SECONDS / SAMPLE_SECONDS))
    next_progress = PROGRESS_SECONDS
    while not process.has_ended(within=SAMPLE_SECONDS):
        output = servers.kafka.committed_end(sink)
        now = process.usage()
        recent.append(now)
        if output > (changes[-1].output if changes else 0):
            changes.append(Sample(now, cpu_seconds(servers.broker_pid) - broker_before, output))
        elif changes and now.seconds - changes[-1].usage.seconds >= STILL_SECONDS and _cores(recent) < IDLE_CORES:
            return changes[0], changes[-1]
        if now.seconds > bench.patience:
            raise process.failure(f"had not finished after {now.seconds:.0f} s")
        if now.seconds > next_progress:
            say(f"  after {now.seconds:.0f} s: {output:,} offsets of output, {_cores(recent):.2f} cores in use")
            next_progress += PROGRESS_SECONDS
    raise process.failure("ended by itself")


def _cores(samples: Sequence[Usage]) -> float:
    return (samples[-1].cpu_seconds - samples[0].cpu_seconds) / (samples[-1].seconds - samples[0].seconds)
