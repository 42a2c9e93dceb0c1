"""Builds the peers' jobs, whose sources are in `bench/peers`, and gives the commands that run them."""

import hashlib
import os
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

TOPIC_PEERS = ("flink", "kafka-streams", "spark")
FILE_PEERS = ("flink", "spark", "duckdb")

SOURCES = Path(__file__).resolve().parent.parent / "peers"

# Megabytes of heap, and of the young generation within it. The young generation is always resident, so it is small
# unless the job keeps much alive. The rest is resident only once used, and has room to make full collections rare.
HEAPS = {
    "flink": {"hourly": (384, 128), "keys": (1536, 384), "top": (512, 192), "csv": (384, 128)},
    "kafka-streams": {"hourly": (384, 128), "keys": (1024, 256), "top": (512, 192)},
    "spark": {
        "hourly": (768, 192),
        "keys": (2048, 384),
        "top": (2048, 384),
        "csv": (768, 192),
        "models": (2048, 384),
        "als": (4096, 1024),
    },
}
MAIN_CLASSES = {"flink": "peers.flink.TopicJob", "kafka-streams": "peers.streams.TopicJob"}


def prepare(cache: Path) -> None:
    """Builds in a copy of the sources, so that nothing is written to the repository."""
    build, spark = _build_folder(cache), metadata.version("pyspark")
    sources = sorted(path for path in SOURCES.rglob("*") if path.suffix in (".java", ".xml"))
    digest = hashlib.sha256(spark.encode())
    for path in sources:
        digest.update(bytes(path.relative_to(SOURCES)) + path.read_bytes())
    stamp = build / "built-from"
    if stamp.exists() and stamp.read_text() == digest.hexdigest():
        return
    shutil.rmtree(build, ignore_errors=True)
    shutil.copytree(SOURCES, build)
    command = ["mvn", "--batch-mode", "--quiet", f"-Dspark.version={spark}", "package"]
    maven = subprocess.run(command, cwd=build, capture_output=True, text=True, check=False)
    if maven.returncode != 0:
        raise RuntimeError(f"Maven could not build the peers' jobs:\n{maven.stdout}{maven.stderr}")
    stamp.write_text(digest.hexdigest())


def versions(cache: Path) -> dict[str, str]:
    """Of each peer as `prepare` built it, and of the Java that runs them."""
    pom = ElementTree.parse(_build_folder(cache) / "pom.xml")
    java = subprocess.run([_java(), "--version"], capture_output=True, text=True, check=True)
    return {
        "flink": pom.findtext("{*}properties/{*}flink.version", ""),
        "kafka-streams": pom.findtext("{*}properties/{*}streams.version", ""),
        "spark": metadata.version("pyspark"),
        "duckdb": metadata.version("duckdb"),
        "java": java.stdout.split()[1],
    }


def topic_command(
    peer: str, job: str, *, cache: Path, brokers: str, source: str, sink: str, schema: Path, scratch: Path
) -> list[str]:
    """Runs `job` (hourly, keys or top) from the topic `source` to the topic `sink`, until it gets SIGTERM."""
    arguments = [job, brokers, source, sink, str(schema.resolve()), str(scratch.resolve())]
    if peer == "spark":
        return [*_spark_command(job, "topic_job.py", cache, scratch), *arguments]
    return [*_java_command(peer, job, cache, scratch), MAIN_CLASSES[peer], *arguments]


def file_command(peer: str, *, cache: Path, csv: Path, out: Path, scratch: Path) -> list[str]:
    """Aggregates `csv` into the folder `out`: `*.json` with a row a line from Flink, `*.parquet` from the others."""
    arguments = [str(csv.resolve()), str(out.resolve())]
    if peer == "duckdb":
        return [sys.executable, str(SOURCES / "duckdb" / "batch_job.py"), *arguments]
    if peer == "spark":
        return [*_spark_command("csv", "file_job.py", cache, scratch), *arguments]
    return [*_java_command(peer, "csv", cache, scratch), "peers.flink.FileJob", *arguments]


def lake_command(peer: str, job: str, *, cache: Path, lake: Path, out: Path, scratch: Path) -> list[str]:
    """Has Spark or DuckDB read a pipeline's folder in the lake, and write into the folder `out`."""
    arguments = [str(lake.resolve()), str(out.resolve())]
    if peer == "duckdb":
        return [sys.executable, str(SOURCES / "duckdb" / f"batch_{job}.py"), *arguments]
    return [*_spark_command(job, f"{job}_job.py", cache, scratch), *arguments]


def _build_folder(cache: Path) -> Path:
    return cache.resolve() / "peers-build"


def _jars(peer: str, cache: Path) -> str:
    return str(_build_folder(cache) / peer / "target" / "jars" / "*")


def _java() -> str:
    """The one that Maven and Spark choose too."""
    home = os.environ.get("JAVA_HOME")
    return str(Path(home, "bin", "java")) if home else "java"


def _jvm_options(peer: str, job: str, scratch: Path) -> list[str]:
    """All but the heap's limit, which Spark wants to be told itself."""
    heap, young = HEAPS[peer][job]
    scratch.mkdir(parents=True, exist_ok=True)
    return [
        # G1's write barriers and concurrent threads would take time from two busy cores.
        "-XX:+UseParallelGC",
        # Growing the heap or the space for classes costs a full collection each time.
        f"-Xms{heap}m",
        f"-Xmn{young}m",
        "-XX:MetaspaceSize=256m",
        "-Djava.net.preferIPv4Stack=true",
        f"-Djava.io.tmpdir={scratch.resolve()}",
    ]


def _java_command(peer: str, job: str, cache: Path, scratch: Path) -> list[str]:
    return [
        _java(),
        f"-Xmx{HEAPS[peer][job][0]}m",
        *_jvm_options(peer, job, scratch),
        "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
        "-cp",
        _jars(peer, cache),
    ]


def _spark_command(job: str, script: str, cache: Path, scratch: Path) -> list[str]:
    """Through spark-submit, so that the JVM is the root of the process tree and Python its child."""
    home = Path(str(metadata.distribution("pyspark").locate_file("pyspark")))
    options = " ".join(f'"{option}"' for option in _jvm_options("spark", job, scratch))
    return [
        "env",
        f"SPARK_HOME={home}",
        f"SPARK_CONF_DIR={SOURCES / 'spark' / 'conf'}",
        "SPARK_LOCAL_IP=127.0.0.1",
        f"PYSPARK_PYTHON={sys.executable}",
        str(home / "bin" / "spark-submit"),
        f"--driver-memory={HEAPS['spark'][job][0]}m",
        f"--driver-java-options={options}",
        f"--driver-class-path={_jars('spark', cache)}",
        f"--conf=spark.sql.warehouse.dir={scratch.resolve() / 'warehouse'}",
        str(SOURCES / "spark" / script),
    ]
