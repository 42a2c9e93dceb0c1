"""Prints what other people's programs may rely on in a Tidemark, one fact a line.

It needs an `up` that has loaded a release's `before` files. A fact with a detail, `NAME: DETAIL`, also gives `NAME`.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import urllib.error
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deltalake import DeltaTable
from outputs import PIPELINE, TIMEOUT_SECONDS, Topics, postgres_rows

Facts = Iterator[str]
# docs/catalog.md calls these Tidemark's own.
PRIVATE_TABLES = {"offsets", "editions", "drops", "jobs", "notices", "format"}
# It appears with the first fault, so no test can count on it.
RARE_METRICS = {"tidemark_worker_failures_total"}
JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}


@dataclass(frozen=True)
class Answer:
    status: int
    text: str


class Client:
    """For the HTTP address of an `up`."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def open(self, path: str, body: bytes | None = None, headers: dict[str, str] | None = None) -> Any:
        request = urllib.request.Request(self.address + path, body, headers or {})
        try:
            return self.opener.open(request, timeout=TIMEOUT_SECONDS)
        except urllib.error.HTTPError as refusal:
            return refusal

    def ask(self, path: str, body: bytes | None = None, headers: dict[str, str] | None = None) -> Answer:
        with self.open(path, body, headers) as response:
            return Answer(response.status, response.read().decode())


def shape(name: str, value: object, path: str = "") -> Facts:
    """The keys and the types of a JSON value. A null says nothing of its type."""
    if path:
        yield f"{name} {path}" if value is None else f"{name} {path}: {JSON_TYPES[type(value)]}"
    if isinstance(value, dict):
        for key, member in value.items():
            yield from shape(name, member, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from shape(name, item, f"{path}[]")


def command_line(binary: Path, words: list[str]) -> Facts:
    text = subprocess.check_output([binary, *words, "--help"], text=True)
    command = " ".join(["tidemark", *words])
    yield f"command {command}"
    # An entry starts at a small indent, and its description goes on at a larger one.
    for entry in re.split(r"\n(?= {0,6}\S)", text):
        flag = re.match(r" +(?:(-\w),? )?(--[\w-]+)?", entry)
        for name in filter(None, flag.groups() if flag else []):
            if name not in ("-h", "--help"):
                yield f"flag {command} {name}"
                yield from (f"flag {command} {name}: {detail}" for detail in flag_details(entry))
    listed = re.search(r"^Commands:\n((?: .*\n)+)", text, re.MULTILINE)
    for name in re.findall(r"^  (\S+)", listed[1] if listed else "", re.MULTILINE):
        if name != "help":
            yield from command_line(binary, [*words, name])


def flag_details(entry: str) -> Facts:
    yield from re.findall(r"\[env:\s+(\w+)", entry)
    for values in re.findall(r"\[possible\s+values:([^]]+)\]", entry):
        yield from (f"takes {value.strip()}" for value in values.split(","))
    # Values that have descriptions are listed one below the other.
    yield from (f"takes {value}" for value in re.findall(r"^ +- ([\w-]+)(?::|$)", entry, re.MULTILINE))


def schema_keys(name: str, document: Any, schema: Any, path: str = "", within: tuple[str, ...] = ()) -> Facts:
    """The keys that a JSON schema takes and their listed values, by their paths: its types may be renamed."""
    if not isinstance(schema, dict):
        return
    reference = schema.get("$ref")
    if reference and reference not in within:
        target = document
        for step in reference.split("/")[1:]:
            target = target[step]
        yield from schema_keys(name, document, target, path, (*within, reference))
    for option in [*schema.get("anyOf", []), *schema.get("oneOf", []), *schema.get("allOf", [])]:
        yield from schema_keys(name, document, option, path, within)
    for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{name} {path}".rstrip() + f": takes {value}"
    for key, member in schema.get("properties", {}).items():
        yield f"{name} {path}.{key}"
        yield from schema_keys(name, document, member, f"{path}.{key}", within)
    yield from schema_keys(name, document, schema.get("additionalProperties"), f"{path}.*", within)
    # Most lists may also be written as their only item, so an item has the path of its list.
    yield from schema_keys(name, document, schema.get("items"), path, within)


def routes(api: Any) -> Facts:
    for path, methods in api["paths"].items():
        for method, operation in methods.items():
            route = f"route {method.upper()} {path}"
            yield route
            for parameter in operation.get("parameters", []):
                name = f"{route} {parameter['in']} {parameter['name']}"
                yield name
                yield from schema_keys(name, api, parameter.get("schema"))
            for body in operation.get("requestBody", {}).get("content", {}).values():
                yield from schema_keys(f"{route} body", api, body.get("schema"))
            for status, response in operation["responses"].items():
                yield f"{route} answers {status}"
                yield from (f"{route} answers {status}: {media}" for media in response.get("content", {}))
    for name, schema in api["components"]["schemas"].items():
        yield from schema_keys(f"schema {name}", api, schema)


def answers(client: Client, postgres: str) -> Facts:
    for load in postgres_rows(postgres, "SELECT load_id FROM tidemark.loads WHERE stream = 'orders'"):
        yield from shape("answer receipt", json.loads(client.ask(f"/v1/loads/{load['load_id']}").text))
    requests = {
        "failure": (f"/v1/ingest/{PIPELINE}/stores", b"region,size\nsouth,1\n"),
        "problem": (f"/v1/ingest/{PIPELINE}/absent", b"1"),
        "readiness": ("/readyz", None),
        "query": ("/v1/query", json.dumps({"sql": f"SELECT store FROM {PIPELINE}.stores"}).encode()),
        "classifier": (f"/v1/learn/{PIPELINE}/carriers", None),
        "prediction": (f"/v1/learn/{PIPELINE}/carriers/predict", b'{"weight": 12, "wrap": "box"}'),
        "recommender": (f"/v1/learn/{PIPELINE}/picks", None),
        "recommendation": (f"/v1/learn/{PIPELINE}/picks/recommend?user=1", None),
    }
    for name, (path, body) in requests.items():
        answer = client.ask(path, body)
        yield f"answer {name}: {answer.status}"
        yield from shape(f"answer {name}", json.loads(answer.text))


def avro_schemas(client: Client, prefix: str) -> Facts:
    for subject in json.loads(client.ask("/subjects").text):
        schema = json.loads(json.loads(client.ask(f"/subjects/{subject}/versions/latest").text)["schema"])
        name = f"avro {subject.removeprefix(prefix)}"
        yield f"{name}: {schema.get('namespace')}.{schema['name']}"
        for field in schema["fields"]:
            yield f"{name} .{field['name']}: {json.dumps(field['type'], sort_keys=True, separators=(',', ':'))}"


def live_feed_and_metrics(client: Client) -> Facts:
    """Some metrics exist only while a feed is open."""
    with client.open(f"/v1/live/{PIPELINE}/totals") as feed:
        event = "row"
        for line in feed:
            field, _, value = line.decode().strip().partition(": ")
            if field == "event":
                event = value
            elif field == "data":
                yield from shape(f"event {event}", json.loads(value))
                if event == "ready":
                    break
                event = "row"
        yield from metrics(client.ask("/metrics").text)


def metrics(text: str) -> Facts:
    for name, kind in re.findall(r"^# TYPE (tidemark_\w+) (\w+)", text, re.MULTILINE):
        if name not in RARE_METRICS:
            yield f"metric {name}: {kind}"
            for labels in set(re.findall(rf"^{name}(?:_count)?{{(.*)}} ", text, re.MULTILINE)):
                yield from (f"metric {name}: label {label}" for label in re.findall(r'(\w+)="[^"]*"', labels))


def messages(topics: Topics) -> Facts:
    public = [name for name in topics.partition_counts() if "._" not in name or name.endswith("._loads")]
    for name, found in topics.read(public).items():
        yield f"topic {name}"
        for message in found:
            for part, content in [("key", message.key), ("value", message.value)]:
                if content and content.startswith(b"{"):
                    yield from shape(f"topic {name} {part}", json.loads(content))


def postgres_columns(url: str) -> Facts:
    sql = f"""SELECT table_schema, table_name, column_name, udt_name FROM information_schema.columns
              WHERE table_schema IN ('tidemark', '{PIPELINE}')"""
    for row in postgres_rows(url, sql):
        if row["table_name"] not in PRIVATE_TABLES:
            yield f"postgres {row['table_schema']}.{row['table_name']} .{row['column_name']}: {row['udt_name']}"


def lake_columns(lake: Path) -> Facts:
    for log in lake.glob("*/*/_delta_log"):
        table = DeltaTable(log.parent)
        name = f"lake {log.parent.parent.name}.{log.parent.name}"
        yield name
        yield from (f"{name}: partitioned by {column}" for column in table.metadata().partition_columns)
        # Most late tables and rejects stay empty, and repeat the columns of those that do not.
        if table.file_uris():
            for field in json.loads(table.schema().to_json())["fields"]:
                kind = field["type"] if isinstance(field["type"], str) else field["type"]["type"]
                yield f"{name} .{field['name']}: {kind}"


def interface(binary: Path, schemas: Path, client: Client, topics: Topics, postgres: str, lake: Path) -> set[str]:
    pipeline_schema = json.loads((schemas / "pipeline.schema.json").read_text())
    facts = {
        *command_line(binary, []),
        *schema_keys("pipeline", pipeline_schema, pipeline_schema),
        *routes(json.loads((schemas / "openapi.json").read_text())),
        *answers(client, postgres),
        *avro_schemas(client, topics.prefix),
        *live_feed_and_metrics(client),
        *messages(topics),
        *postgres_columns(postgres),
        *lake_columns(lake),
    }
    return facts | {fact.partition(": ")[0] for fact in facts}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--schemas", type=Path, required=True, help="the folder `schemas` of the binary's source")
    parser.add_argument("--http", required=True, metavar="URL")
    parser.add_argument("--topics", required=True, nargs=2, metavar=("BROKERS", "PREFIX"))
    parser.add_argument("--postgres", required=True, metavar="URL")
    parser.add_argument("--lake", type=Path, required=True)
    arguments = parser.parse_args()

    client = Client(arguments.http)
    topics = Topics(*arguments.topics)
    facts = interface(arguments.binary, arguments.schemas, client, topics, arguments.postgres, arguments.lake)
    sys.stdout.writelines(f"{fact}\n" for fact in sorted(facts))
    sys.stdout.flush()
    # Arrow's threads can abort an interpreter that is shutting down.
    os._exit(0)


if __name__ == "__main__":
    main()
