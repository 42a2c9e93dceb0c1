"""The main job, with two processors, on an S3-compatible server, on Azure's emulator and on Hadoop's mini-cluster."""

import base64
import os
import re
import shutil
import signal
import sys
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path

import duckdb
import pyarrow.fs
import pyarrow.parquet
from azure.storage.blob import ContainerClient
from deltalake import DeltaTable
from rig import ROOT, Rig, expect, free_port, post
from stalling import StallingProxy

POSTS, DAYS, CODES = 24, 3, ["IT", "FR", "DE", "ES", "NA", "US"]
ROWS = POSTS * len(CODES)
TOTAL = len(CODES) * sum(range(POSTS))
QUERY = ("query", "SELECT sum(global_new_confirmed) AS n FROM covid.cases", "--format", "csv")

# Gives a table or an export, as somebody else's client has it.
Reader = Callable[[str], duckdb.DuckDBPyRelation]


def s3(rig: Rig) -> None:
    port = free_port()
    rig.start("moto", sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port))
    rig.await_port("S3", port)
    access = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "interop",
        "AWS_SECRET_ACCESS_KEY": "interop",
    }
    rig.environment |= access
    urllib.request.urlopen(urllib.request.Request(f"{access['AWS_ENDPOINT_URL']}/bucket", method="PUT")).close()

    def read(table: str) -> duckdb.DuckDBPyRelation:
        return duckdb.from_arrow(
            DeltaTable(f"s3://bucket/lake/covid/{table}", storage_options=access).to_pyarrow_table()
        )

    def exported(url: str) -> duckdb.DuckDBPyRelation:
        endpoint = access["AWS_ENDPOINT_URL"]
        s3 = pyarrow.fs.S3FileSystem(
            access_key="interop", secret_key="x", region="us-east-1", endpoint_override=endpoint
        )
        return duckdb.from_arrow(pyarrow.parquet.read_table(url.removeprefix("s3://"), filesystem=s3))

    main_job(rig, "s3://bucket/lake", read, exported)

    with StallingProxy(port) as proxy:
        rig.environment["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{proxy.server_port}"
        answer = rig.tidemark(*QUERY)
        expect("a download that stalls is resumed", lambda: (answer, proxy.has_stalled), (f"n\n{TOTAL}", True))


def azure(rig: Rig) -> None:
    port, key = free_port(), base64.b64encode(b"interop").decode()
    endpoint = f"http://127.0.0.1:{port}/interop"
    rig.environment["AZURITE_ACCOUNTS"] = f"interop:{key}"
    flags = ["--blobHost", "127.0.0.1", "--blobPort", str(port), "--disableTelemetry", "--skipApiVersionCheck"]
    rig.start("azurite", os.environ["AZURITE"], "--inMemoryPersistence", *flags)
    rig.await_port("Azurite", port)
    rig.environment |= {
        "AZURE_STORAGE_ACCOUNT_NAME": "interop",
        "AZURE_STORAGE_ACCOUNT_KEY": key,
        "AZURE_STORAGE_ENDPOINT": endpoint,
        "AZURE_ALLOW_HTTP": "true",
    }
    container = ContainerClient(endpoint, "bucket", {"account_name": "interop", "account_key": key})
    container.create_container()

    def download(names: list[str]) -> duckdb.DuckDBPyRelation:
        files = (pyarrow.BufferReader(container.download_blob(name).readall()) for name in names)
        return duckdb.from_arrow(pyarrow.concat_tables(map(pyarrow.parquet.read_table, files)))

    def read(table: str) -> duckdb.DuckDBPyRelation:
        names = container.list_blob_names(name_starts_with=f"lake/covid/{table}/")
        return download([name for name in names if re.search(r"=[^/]*/[^/]*\.parquet$", name)])

    main_job(rig, "az://bucket/lake", read, lambda url: download([url.removeprefix("az://bucket/")]))


def hdfs(rig: Rig) -> None:
    port, java = free_port(), ["java", "-cp", f"{rig.folder}:{os.environ['HADOOP_JARS']}/*"]
    (rig.folder / "core-site.xml").write_text("<configuration/>")
    cluster = ["org.apache.hadoop.test.MiniDFSClusterManager", "-format", "-nnport", str(port), "-datanodes", "1"]
    data = f"-Dtest.build.data={rig.folder}/dfs"
    hadoop = rig.start("hadoop", *java, data, *cluster, "-writeDetails", "started.json")
    expect("HDFS has started", (rig.folder / "started.json").exists, True)
    lake = f"hdfs://127.0.0.1:{port}/lake"

    def read(table: str) -> duckdb.DuckDBPyRelation:
        copy = rig.folder / "copy"
        shutil.rmtree(copy, ignore_errors=True)
        rig.run(*java, "org.apache.hadoop.fs.FsShell", "-get", f"{lake}/covid/{table}", str(copy))
        return duckdb.read_parquet(f"{copy}/*=*/*.parquet")

    def exported(url: str) -> duckdb.DuckDBPyRelation:
        rig.run(*java, "org.apache.hadoop.fs.FsShell", "-get", "-f", url, "export.parquet")
        return duckdb.read_parquet(f"{rig.folder}/export.parquet")

    main_job(rig, lake, read, exported)

    # The name node's journal has the name under which each file was opened for writing.
    edits = max(rig.folder.glob("dfs/**/edits_inprogress_*"))
    rig.run(
        *java, "org.apache.hadoop.hdfs.tools.offlineEditsViewer.OfflineEditsViewer", "-i", str(edits), "-o", "edits.xml"
    )
    opened = re.findall(r"OP_ADD<.*?<PATH>(.*?)</PATH>", (rig.folder / "edits.xml").read_text(), re.DOTALL)
    in_partitions = [path for path in opened if re.search("=[^/]*/.?part-", path)]
    expect("no data file is filled under its own name", lambda: {"/part-" in path for path in in_partitions}, {False})

    hadoop.send_signal(signal.SIGSTOP)
    try:
        rig.tidemark(*QUERY)
        complaint = ""
    except RuntimeError as error:
        complaint = str(error)
    finally:
        hadoop.send_signal(signal.SIGCONT)
    expect("a silent name node is given up on", lambda: "has not answered" in complaint, True)


def main_job(rig: Rig, lake: str, read: Reader, exported: Reader) -> None:
    pipeline = Path(ROOT, "examples/covid/pipeline.yaml").read_text()
    pipeline = pipeline.replace("streams:\n  cases:\n", "streams:\n  cases:\n    raw: true\n")
    export = f"{lake}-exports/daily.parquet"
    (rig.folder / "pipeline.yaml").write_text(pipeline.replace("    expect:\n", f"    export: {export}\n    expect:\n"))
    rig.environment["TIDEMARK_LAKE"] = lake
    url = rig.serve("ingest")[1] + "/covid-data"
    first, *_ = (rig.serve(role)[0] for role in ("processor", "processor", "sink", "registrar", "analytics"))
    for number in range(POSTS):
        rows = "".join(f"Country,{code},{number},0,2025-05-0{1 + number % DAYS} 10:00:00\n" for code in CODES)
        assert post(url, rows) == len(CODES)
        if number == POSTS // 2:
            first.kill()
            rig.serve("processor")
        if number % 3 == 2:
            count = partial(rig.tidemark, "query", "SELECT count(*) AS n FROM covid.cases", "--format", "csv")
            expect(f"post {number} is in the lake", count, f"n\n{(number + 1) * len(CODES)}")

    sums = "sum(hourly_confirmed), sum(record_count)"
    expect("Postgres", lambda: rig.postgres(f"SELECT {sums} FROM covid.covid_processed"), f"{TOTAL}|{ROWS}")
    done = "SELECT count(completed_at), bool_and(files <= 2) FROM tidemark.partitions"
    expect("compacted and marked complete", lambda: rig.postgres(done), f"{DAYS}|t")
    expect(
        "the stream", lambda: read("cases").aggregate("sum(global_new_confirmed), count(*)").fetchall(), [(TOTAL, ROWS)]
    )
    expect("the window", lambda: read("covid_processed").aggregate(sums).fetchall(), [(TOTAL, ROWS)])

    expect("the model", lambda: rig.postgres("SELECT sum(confirmed) FROM covid.covid_daily"), str(TOTAL))
    expect("its export", lambda: exported(export).aggregate("sum(confirmed)").fetchall(), [(TOTAL,)])

    rig.tidemark("partitions", "drop", "covid.covid_processed", "2025-05-01")
    left = ROWS - ROWS // DAYS
    expect("a drop", lambda: read("covid_processed").aggregate("sum(record_count)").fetchall(), [(left,)])
    expect("in Postgres too", lambda: rig.postgres("SELECT sum(record_count) FROM covid.covid_processed"), str(left))
    expect("audit", lambda: rig.tidemark("audit", ".").splitlines()[-1], "No differences.")
