"""Saves a CSV file again in every form that Tidemark reads, with other people's writers."""

import argparse
import csv
import gzip
import io
import json
import zipfile
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import fastavro
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

Value = str | int | datetime | None
Rows = list[list[Value]]


def typed(cell: str) -> Value:
    parsers: list[Callable[[str], Value]] = [int, datetime.fromisoformat]
    for parse in parsers:
        try:
            return parse(cell)
        except ValueError:
            continue
    return cell or None


def spelled(rows: Rows, number: Callable[[int], str] = str, time: Callable[[datetime], str] = str) -> Rows:
    def spell(value: Value) -> Value:
        return number(value) if isinstance(value, int) else time(value) if isinstance(value, datetime) else value

    return [[spell(value) for value in row] for row in rows]


def delimited(rows: Rows, delimiter: str = ",", line_end: str = "\r\n") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=line_end).writerows(rows)
    return text.getvalue()


def texts(header: list[Value], rows: Rows) -> dict[str, bytes]:
    table = [header, *rows]
    german = spelled(table, lambda n: f"{n:,}".replace(",", ".") + ",00", lambda t: f"{t:%d.%m.%Y %H:%M:%S}")
    american = spelled(table, lambda n: f"${n:,}", lambda t: f"{t.month}/{t.day}/{t:%y %I:%M:%S %p}")
    shouted: list[Value] = [f" {name} ".upper().replace("_", " ") for name in header]
    return {
        "bom": delimited(table).encode("utf-8-sig"),
        "utf16-tabs": delimited(table, "\t").encode("utf-16"),
        "german-excel": ("sep=;\r\n" + delimited(german, ";")).encode("cp1252"),
        "american-excel": delimited(american).encode("cp1252"),
        "mac-excel": delimited(table, line_end="\r").encode("mac_roman"),
        "pipes-no-header": delimited(rows, "|", "\n").encode(),
        "report": delimited([["Daily report"], [], ["# preliminary"], *table, [], ["Source: made up"]]).encode(),
        "reversed": delimited([[*reversed(row), "x", None] for row in [shouted, *rows]]).encode(),
        "month-names": delimited(spelled(table, time=lambda t: f"{t:%a, %d %b %Y %H:%M:%S} GMT")).encode(),
        "epoch": delimited(spelled(table, time=lambda t: f"{t.replace(tzinfo=UTC).timestamp():.0f}000")).encode(),
    }


def workbook(header: list[Value], rows: Rows) -> bytes:
    book = openpyxl.Workbook()
    book.worksheets[0].append(["These figures are made up."])
    sheet = book.create_sheet("Figures")
    lines: Rows = [["Daily report"], [], header, *rows, [], ["Ask the data team."]]
    for row in lines:
        sheet.append([None, *row])
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


def avro(names: list[str], rows: Rows, codec: str) -> bytes:
    types = {str: "string", int: "long", datetime: {"type": "long", "logicalType": "local-timestamp-millis"}}
    fields = [{"name": name, "type": ["null", types[type(first)]]} for name, first in zip(names, rows[0], strict=True)]
    saved = io.BytesIO()
    records = [dict(zip(names, row, strict=True)) for row in rows]
    fastavro.writer(saved, {"type": "record", "name": "Row", "fields": fields}, records, codec)
    return saved.getvalue()


def structured(header: list[Value], rows: Rows) -> dict[str, bytes]:
    names = [str(name) for name in header]
    records = [dict(zip(names, row, strict=True)) for row in rows]
    nested: list[dict[str, dict[str, Value]]] = [{name.split("_")[0]: {} for name in names} for _ in rows]
    for record, row in zip(nested, rows, strict=True):
        for name, value in zip(names, row, strict=True):
            record[name.split("_")[0]][name.split("_", 1)[1]] = value
    forms = {
        "json": json.dumps(records, default=str, indent=2).encode(),
        "json-wrapped": json.dumps({"count": len(rows), "data": {"rows": nested}}, default=str).encode(),
        "json-lines": "\n".join(json.dumps(record, default=str, ensure_ascii=False) for record in records).encode(),
        "xlsx": workbook(header, rows),
        "avro": avro(names, rows, "null"),
        "avro-deflate": avro(names, rows, "deflate"),
    }
    for name, table, compression in [("parquet", records, "snappy"), ("parquet-nested", nested, "zstd")]:
        saved = io.BytesIO()
        pq.write_table(pa.Table.from_pylist(table), saved, compression=compression)
        forms[name] = saved.getvalue()
    return forms


def zipped(content: bytes) -> bytes:
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._data", b"\0\5\26\7")
        archive.writestr("export/data", content)
    return saved.getvalue()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sample", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()

    clean = arguments.sample.read_bytes()
    first, *rest = csv.reader(io.StringIO(clean.decode()))
    header: list[Value] = list(first)
    rows = [[typed(cell) for cell in row] for row in rest]
    forms = {"clean": clean} | texts(header, rows) | structured(header, rows)
    forms["gzip"] = gzip.compress(clean)
    forms["zstd"] = pa.compress(forms["json-lines"], "zstd", asbytes=True)
    forms["zip"] = zipped(forms["german-excel"])
    forms["zip-xlsx"] = zipped(forms["xlsx"])
    arguments.folder.mkdir(exist_ok=True)
    for name, content in forms.items():
        # All under one extension, which must decide nothing.
        (arguments.folder / f"{name}.csv").write_bytes(content)


if __name__ == "__main__":
    main()
