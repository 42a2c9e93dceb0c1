"""Fills a job's topic through `tidemark ingest`, once for each work folder."""

import json
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path

from harness import pipelines, web
from harness.context import Bench
from harness.dataset import dataset
from harness.jobs import Job
from harness.support import MIB, say, unique


@dataclass(frozen=True)
class Load:
    prefix: str
    # The stream's topic, and all that ingest has made.
    source: str
    topics: list[str]
    # The `_ingested_at` that all its rows share, in whole seconds as `to_unixtime` gives it.
    arrival: int
    avro_schema: str


def loaded(bench: Bench, job: Job, encoding: str) -> Load:
    note = bench.folder("loads") / f"{job.label}-{encoding}.json"
    if not note.exists():
        note.write_text(json.dumps(asdict(_load(bench, job, encoding))))
    load = Load(**json.loads(note.read_text()))
    # A broker that has just started may still be opening it.
    bench.servers.kafka.committed_end(load.source)
    return load


def _load(bench: Bench, job: Job, encoding: str) -> Load:
    files, kafka, tidemark = dataset(bench, job), bench.servers.kafka, bench.tidemark
    say(f"Loading {job.label} as {encoding}")
    prefix, table = unique(job.name) + ".", f"{pipelines.NAME}.{job.stream}"
    with bench.scratch() as scratch:
        pipeline, data = pipelines.write(job, scratch, window=None, encoding=encoding), scratch / "data"
        with tidemark.service("ingest", pipeline, data, ["--kafka", kafka.brokers, "--topic-prefix", prefix]) as ingest:
            url = tidemark.await_ready(data, [ingest])["http"]
            with closing(web.Client(url, timeout=bench.patience)) as client:
                client.post_rows(f"/v1/ingest/{pipelines.NAME}/{job.stream}", _chunks(files.csv, files.markers))
            row = json.loads(tidemark.output("tail", table, "--no-follow", "--limit", "1", "--data", data))
            schema = _avro_schema(url, prefix + table) if encoding == "avro" else ""
    topics = sorted(topic for topic in kafka.topics() if topic.startswith(prefix))
    return Load(prefix, prefix + table, topics, int(datetime.fromisoformat(row["_ingested_at"]).timestamp()), schema)


def _avro_schema(url: str, topic: str) -> str:
    return str(json.loads(web.get(url, f"/subjects/{topic}-value/versions/1"))["schema"])


def _chunks(*files: Path) -> Iterator[bytes]:
    for file in files:
        with file.open("rb") as opened:
            while chunk := opened.read(MIB):
                yield chunk
