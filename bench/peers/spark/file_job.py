"""The COVID aggregate from a CSV file to Parquet, as a batch query."""

import sys
import time

import hourly
from pyspark.sql import SparkSession, functions

# The time is read as text and cast, which is much faster than the CSV reader's own date formatter.
COLUMNS = """
    country_name string, country_code_final string, global_new_confirmed long, global_total_deaths long, event_ts string
"""

# Pushed below the columns that they test, the filters would upper-case each code and cast each time again.
PUSHDOWN_RULES = (
    "org.apache.spark.sql.catalyst.optimizer.PushDownPredicates",
    "org.apache.spark.sql.catalyst.optimizer.PushPredicateThroughNonJoin",
)


def main(csv: str, out: str) -> None:
    start = int(time.time())
    spark = SparkSession.builder.getOrCreate()
    spark.conf.set("spark.sql.optimizer.excludedRules", ",".join(PUSHDOWN_RULES))
    cases = (
        spark.read.csv(csv, schema=COLUMNS, header=True)
        .withColumn("country_code_final", functions.upper("country_code_final"))
        .withColumn("event_ts", functions.col("event_ts").cast("timestamp"))
        .where("country_code_final rlike '^[A-Z]{2}$' and global_new_confirmed >= 0 and global_total_deaths >= 0")
        .withColumn("lag_seconds", start - functions.unix_seconds("event_ts"))
    )
    hourly.aggregate(cases).write.mode("overwrite").parquet(out)


if __name__ == "__main__":
    main(*sys.argv[1:])
