"""The jobs: the SQL that makes their rows, and the batch SQL that their results must equal."""

from collections.abc import Callable
from dataclasses import dataclass

START = "TIMESTAMP '2024-01-01'"
COUNTRIES = [
    *("Italy", "Brazil", "India", "Germany", "South Africa", "United Kingdom", "Japan", "Mexico", "New Zealand"),
    *("Nigeria", "Viet Nam", "Argentina", "Korea, Republic of", "Canada", "Tanzania, United Republic of", "Egypt"),
]
HOURLY_KEYS = 200


@dataclass(frozen=True)
class Job:
    # That of its pipeline file, and the one by which the peers know it.
    name: str
    # Differs between any two sets of rows.
    label: str
    rows: int
    rows_sql: str
    stream: str
    key: str
    time_format: str
    # What identifies a result, beside `window_start`.
    group: str
    # From SQL for the rows to SQL for the results.
    batch_sql: Callable[[str], str]


def hourly(rows: int) -> Job:
    """The keys take turns, and each reports every 18 s."""
    code = "chr((65 + key // 26)::INT) || chr((65 + key % 26)::INT)"
    order = f"SELECT i, i % {HOURLY_KEYS} AS key FROM range({rows}) numbers(i)"
    return _cases("hourly", f"hourly-{rows}", rows, order, code, second=f"i // {HOURLY_KEYS} * 18")


def keys(rows: int, count: int) -> Job:
    """Every key has as many rows as any other, shuffled over one hour."""
    order = f"SELECT row_number() OVER (ORDER BY hash(n), n) - 1 AS i, n % {count} AS key FROM range({rows}) numbers(n)"
    code = "printf('K%07d', key)"
    return _cases("keys", f"keys-{rows}-{count}", rows, f"{order} ORDER BY i", code, second=f"i * 3600 // {rows}")


def top(rows: int) -> Job:
    """As in Nexmark, half the bids go to the hot auction, which is the first of the latest hundred."""
    sql = f"""
        SELECT
            if({_random("hot", 2)} = 0, latest // 100 * 100, latest - {_random("auction", 100)}) AS auction,
            {_random("bidder", 100_000)} AS bidder,
            100 + {_random("price", 1_000_000)} AS price,
            {START} + to_milliseconds(i // 10) AS event_ts
        FROM (SELECT i, 1000 + i // 15 AS latest FROM range({rows}) numbers(i))"""
    return Job("top", f"top-{rows}", rows, sql, "bids", "auction", "%Y-%m-%dT%H:%M:%S.%gZ", "rank", _top_ten)


def hourly_totals(rows: str, lag: str = "-epoch(event_ts)") -> str:
    """By default the lag is that of an arrival at the epoch, to which the real arrival can be added."""
    return f"""
        SELECT
            country_code_final,
            date_trunc('hour', event_ts) AS window_start,
            sum(global_new_confirmed)::BIGINT AS hourly_confirmed,
            max(global_total_deaths) AS max_total_deaths,
            count(*) AS record_count,
            avg(({lag})::BIGINT) AS avg_lag_seconds
        FROM ({rows}) GROUP BY ALL"""


def _top_ten(rows: str) -> str:
    return f"""
        SELECT *, row_number() OVER (PARTITION BY window_start ORDER BY bids DESC, auction) AS rank
        FROM (
            SELECT time_bucket(INTERVAL 2 SECOND, event_ts) - to_seconds(back) AS window_start, auction, count(*) AS bids
            FROM ({rows}), range(0, 10, 2) steps(back) GROUP BY ALL
        ) QUALIFY rank <= 10"""


def _cases(name: str, label: str, rows: int, order: str, code: str, second: str) -> Job:
    sql = f"""
        SELECT
            {COUNTRIES}[1 + key % {len(COUNTRIES)}] AS country_name,
            {code} AS country_code_final,
            {_random("confirmed", 5000)} AS global_new_confirmed,
            {_random("deaths", 200_000)} AS global_total_deaths,
            {START} + to_seconds({second}) AS event_ts
        FROM ({order})"""
    key = "country_code_final"
    return Job(name, label, rows, sql, "cases", key, "%Y-%m-%dT%H:%M:%SZ", key, hourly_totals)


def _random(purpose: str, below: int) -> str:
    """A number that depends only on the row's number `i`. The outer hash keeps those of one row independent."""
    return f"(hash(hash(i, '{purpose}')) % {below})::BIGINT"
