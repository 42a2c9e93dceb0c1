"""Markdown tables, and the names by which they show the engines."""

from collections.abc import Iterable, Mapping, Sequence

from harness.support import Figures

# By the name of a figure: its heading and format.
Columns = Mapping[str, tuple[str, str]]

ENGINE_NAMES = {
    "tidemark": "Tidemark",
    "tidemark-baseline": "Tidemark, baseline",
    "tidemark-arrow": "Tidemark, `arrow`",
    "flink": "Flink",
    "kafka-streams": "Kafka Streams",
    "spark": "Spark",
    "duckdb": "DuckDB",
}
JOB_TITLES = {
    "hourly": "Hourly totals, topic to topic",
    "keys": "The same with up to a million keys",
    "top": "A hopping top ten, topic to topic",
    "csv": "Hourly totals from a CSV file",
    "models": "Eight SQL models over Parquet",
}


def of_figures(corner: str, rows: Mapping[str, Figures], columns: Columns) -> str:
    cells = ([label, *(format(row[name], form) for name, (_, form) in columns.items())] for label, row in rows.items())
    return table([corner, *(heading for heading, _ in columns.values())], cells)


def in_one_unit(names: Iterable[str], unit: str, form: str) -> Columns:
    return {name: (f"{name}, {unit}", form) for name in names}


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Padded, so that it reads as well in a terminal."""
    lines = [headings, *rows]
    first, *others = (max(3, *map(len, column)) for column in zip(*lines, strict=True))
    lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in others)])
    padded = ([label.ljust(first), *map(str.rjust, cells, others)] for label, *cells in lines)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in padded)


def rate(rows_per_second: float | None) -> str:
    """Runs differ too much for more than three digits."""
    return "no slope" if rows_per_second is None else f"{float(f'{rows_per_second:.3g}'):,.0f}"
