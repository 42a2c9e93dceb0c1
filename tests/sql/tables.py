"""The generated tables. All have the same columns, with values from small pools so that joins find matches."""

import csv
import io
from dataclasses import dataclass
from random import Random

from .syntax import Expr, Kind

# The pipeline in Tidemark, and the schema in Postgres.
SCHEMA = "p"
TABLE_NAMES = ("t1", "t2", "t3")
LAST_DAY = "9999-12-31"

TEXTS = (
    "a",
    "A",
    "b",
    "ab",
    "abc",
    "Abc",
    "a b",
    "a%",
    "a_c",
    "%",
    "_",
    "é",
    "Éa",
    "日本",
    "it's",
    "a,b,c",
    "0",
    "x-1",
)
DATES = (
    "2024-01-31",
    "2024-02-29",
    "2024-03-09",
    "2024-03-10",
    "2024-03-31",
    "2024-11-03",
    "2024-12-30",
    "2023-01-01",
    "1970-01-01",
    "1969-12-31",
    "1955-06-15",
)
TIMESTAMPS = (
    # New York: midnight, and either side of both clock changes.
    "2024-03-10 04:59:59",
    "2024-03-10 05:00:00",
    "2024-03-10 06:59:59",
    "2024-03-10 07:00:00",
    "2024-11-03 05:30:00",
    "2024-11-03 06:30:00",
    # As wall clocks, these are skipped or repeated in New York or Rome.
    "2024-03-10 02:30:00",
    "2024-11-03 01:30:00",
    "2024-03-31 02:30:00",
    # Rome: midnight and the clock changes.
    "2024-03-30 23:00:00",
    "2024-03-31 01:00:00",
    "2024-10-27 00:30:00",
    # Midnight in Kolkata and in UTC.
    "2024-02-28 18:30:00",
    "2024-02-29 00:00:00",
    "2024-01-31 12:34:56.789",
    "2023-12-31 23:59:59.999999",
    "1969-12-31 23:59:59.5",
    "1955-06-15 08:15:00",
)


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    tidemark_type: str
    postgres_type: str
    values: tuple[str, ...]
    scale: int = 0
    # A value at the edge of the type's use, which only some table sets have.
    extreme: str | None = None

    def reference(self, alias: str | None) -> Expr:
        return Expr(f"{alias}.{self.name}" if alias else self.name, self.kind, scale=self.scale)


PRICES = ("0", "1", "2", "-1", "1.15", "2.50", "-2.50", "0.05", "-0.35", "3.33", "19.99", "100")
RATES = ("0", "1", "2.5", "-0.5", "1.15", "0.000000000000000001", "0.333333333333333333", "-12.345678901234567891")
FLOATS = ("0", "1", "2", "-1", "0.5", "1.5", "2.5", "-2.5", "0.25", "-0.125", "3.75", "100")

# Unique and never null. Order-sensitive window functions break ties with it.
ID = Column("id", Kind.INT, "int", "bigint", ())
VALUE_COLUMNS = (
    Column("k", Kind.INT, "int", "bigint", ("0", "1", "2", "3")),
    Column("n", Kind.INT, "int", "bigint", ("0", "1", "2", "3", "-1", "-7", "5", "15", "40000"), extreme="3000000000"),
    Column("f", Kind.FLOAT, "float", "float8", FLOATS),
    Column("price", Kind.DECIMAL, "decimal(10,2)", "numeric(10,2)", PRICES, scale=2, extreme="99999999.99"),
    Column("rate", Kind.DECIMAL, "decimal(38,18)", "numeric(38,18)", RATES, scale=18, extreme="123456.789"),
    Column("s", Kind.TEXT, "text", "text", TEXTS),
    Column("ok", Kind.BOOL, "bool", "boolean", ("true", "false")),
    Column("d", Kind.DATE, "date", "date", DATES, extreme=LAST_DAY),
    Column(
        "ts",
        Kind.TIMESTAMP,
        "timestamp",
        "timestamptz",
        tuple(f"{time}+00:00" for time in TIMESTAMPS),
        extreme=f"{LAST_DAY} 12:00:00+00:00",
    ),
)
COLUMNS = (ID, *VALUE_COLUMNS)


@dataclass(frozen=True)
class Table:
    name: str
    rows: list[list[str | None]]

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(column.name for column in COLUMNS)
        writer.writerows(self.rows)
        return text.getvalue()


def generate_tables(seed: int, set_number: int) -> list[Table]:
    """The first table always has rows. In one set of five, the last has none."""
    random = Random(f"tables {seed} {set_number}")
    pools = [value_pool(random, column) for column in VALUE_COLUMNS]
    sizes = [random.randint(6, 12), random.randint(3, 10), 0 if random.random() < 0.2 else random.randint(1, 8)]
    return [Table(name, generate_rows(random, pools, size)) for name, size in zip(TABLE_NAMES, sizes, strict=True)]


def value_pool(random: Random, column: Column) -> list[str]:
    pool = random.sample(column.values, min(len(column.values), random.randint(4, 8)))
    if column.extreme and random.random() < 0.25:
        pool.append(column.extreme)
    return pool


def generate_rows(random: Random, pools: list[list[str]], count: int) -> list[list[str | None]]:
    null_shares = [random.choice((0, 0.15, 0.15, 0.3)) for _ in pools]
    rows: list[list[str | None]] = []
    for number in range(1, count + 1):
        if rows and random.random() < 0.15:
            values = random.choice(rows)[1:]
        else:
            columns = zip(pools, null_shares, strict=True)
            values = [None if random.random() < null_share else random.choice(pool) for pool, null_share in columns]
        rows.append([str(number), *values])
    return rows
