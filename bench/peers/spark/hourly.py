"""The COVID aggregate, for a stream or a file."""

from pyspark.sql import DataFrame, functions


def aggregate(cases: DataFrame) -> DataFrame:
    return (
        cases.groupBy("country_code_final", functions.window("event_ts", "1 hour"))
        .agg(
            functions.sum("global_new_confirmed").alias("hourly_confirmed"),
            functions.max("global_total_deaths").alias("max_total_deaths"),
            functions.count("*").alias("record_count"),
            functions.avg("lag_seconds").alias("avg_lag_seconds"),
        )
        .withColumns({"window_start": functions.col("window.start"), "window_end": functions.col("window.end")})
        .drop("window")
    )
