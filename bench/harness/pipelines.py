"""The files of `bench/pipelines`, with the few changes that one run needs."""

from pathlib import Path

import yaml

from harness.jobs import Job
from harness.support import ROOT

NAME = "bench"


def write(job: Job, folder: Path, *, window: str | None, encoding: str = "avro", window_lake: bool = False) -> Path:
    """`window` is the name that the window gets. Without one, the pipeline has only its stream."""
    pipeline = yaml.safe_load((ROOT / "bench" / "pipelines" / f"{job.name}.yaml").read_text())
    # A work folder may be kept for longer than the default retention.
    pipeline["streams"][job.stream]["topic"] = {"encoding": encoding, "retention": "3650d"}
    (definition,) = pipeline.pop("windows").values()
    if window_lake:
        del definition["lake"]
    if window:
        pipeline["windows"] = {window: definition}
    file = folder / "pipeline.yaml"
    file.write_text(yaml.safe_dump(pipeline, sort_keys=False))
    return file
