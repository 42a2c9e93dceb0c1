"""The COVID aggregate from a CSV file to Parquet, as one query."""

import sys
import time
from pathlib import Path

import duckdb

# Declared columns spare the sniffer. Times stay without a zone, in UTC, because zoned arithmetic goes through ICU.
QUERY = """
copy (
    with cases as (
        select * replace (upper(country_code_final) as country_code_final)
        from read_csv($csv, auto_detect = false, header = true, quote = '"', escape = '"', columns = {
            country_name: 'text', country_code_final: 'text',
            global_new_confirmed: 'bigint', global_total_deaths: 'bigint', event_ts: 'timestamp'
        })
    )
    select
        country_code_final,
        date_trunc('hour', event_ts) as window_start,
        window_start + interval 1 hour as window_end,
        sum(global_new_confirmed)::bigint as hourly_confirmed,
        max(global_total_deaths) as max_total_deaths,
        count(*) as record_count,
        avg($start - epoch(event_ts)) as avg_lag_seconds
    from cases
    where regexp_full_match(country_code_final, '[A-Z]{2}') and global_new_confirmed >= 0 and global_total_deaths >= 0
    group by country_code_final, window_start
) to $out (format parquet)
"""


def main(csv: str, out: str) -> None:
    start = int(time.time())
    Path(out).mkdir(parents=True, exist_ok=True)
    # The results need no order, so neither thread waits for the other.
    with duckdb.connect(config={"threads": 2, "preserve_insertion_order": False}) as database:
        database.execute(QUERY, {"csv": csv, "start": start, "out": str(Path(out, "results.parquet"))})


if __name__ == "__main__":
    main(*sys.argv[1:])
