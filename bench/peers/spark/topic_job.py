"""Topic to topic with Structured Streaming. State is exactly-once; the Kafka sink is at-least-once, its strongest."""

import json
import sys
from pathlib import Path

import hourly
from pyspark.sql import DataFrame, SparkSession, Window, functions
from pyspark.sql.avro.functions import from_avro
from pyspark.sql.streaming.readwriter import DataStreamWriter

CASE_FIELDS = {"country_code_final", "global_new_confirmed", "global_total_deaths", "event_ts", "lag_seconds"}
BID_FIELDS = {"auction", "event_ts"}
HEADER_BYTES = 5

# As for the other peers: see Clients.java for the reasons.
CONSUMER = {
    "kafka.isolation.level": "read_committed",
    "kafka.max.poll.records": "5000",
    "kafka.receive.buffer.bytes": "4194304",
}
PRODUCER = {"kafka.compression.type": "lz4", "kafka.batch.size": "262144", "kafka.linger.ms": "100"}


def read(topic: dict[str, str], schema: str, fields: set[str]) -> DataFrame:
    """Batches have no cap. That is fastest, and Spark's one watermark cannot then run ahead of a slow partition."""
    spark = SparkSession.builder.getOrCreate()
    messages = spark.readStream.format("kafka").options(**topic, **CONSUMER, startingOffsets="earliest").load()
    # With a reader schema, Avro skips the other fields.
    writer = json.loads(schema)
    reader = {**writer, "fields": [field for field in writer["fields"] if field["name"] in fields]}
    body = functions.expr(f"substring(value, {HEADER_BYTES + 1})")
    return messages.select(from_avro(body, schema, {"avroSchema": json.dumps(reader)}).alias("row")).select("row.*")


def to_messages(results: DataFrame, key: str) -> DataFrame:
    return results.select(
        functions.concat_ws("|", key, functions.unix_seconds("window_start")).alias("key"),
        functions.to_json(functions.struct("*"), {"ignoreNullFields": "false"}).alias("value"),
    )


def write_hourly(cases: DataFrame, sink: dict[str, str]) -> DataStreamWriter:
    results = hourly.aggregate(cases.withWatermark("event_ts", "5 minutes"))
    # Updates leave in the batch that made them. Final results would wait for the next.
    return to_messages(results, "country_code_final").writeStream.outputMode("update").format("kafka").options(**sink)


def write_top(bids: DataFrame, sink: dict[str, str]) -> DataStreamWriter:
    def rank(counts: DataFrame, _batch: int) -> None:
        order = Window.partitionBy("window_start").orderBy(functions.desc("bids"), "auction")
        best = counts.withColumn("rank", functions.row_number().over(order)).where("rank <= 10")
        to_messages(best, "rank").write.format("kafka").options(**sink).save()

    counts = (
        bids.withWatermark("event_ts", "4 seconds")
        .groupBy(functions.window("event_ts", "10 seconds", "2 seconds"), "auction")
        .count()
        .selectExpr("window.start as window_start", "window.end as window_end", "auction", "count as bids")
    )
    # A stream cannot be ranked, but in append mode all of a window's counts come in one batch, which can.
    return counts.writeStream.outputMode("append").foreachBatch(rank)


def main(job: str, brokers: str, source: str, sink: str, schema_file: str, scratch: str) -> None:
    fields, write = {
        "hourly": (CASE_FIELDS, write_hourly),
        "keys": (CASE_FIELDS, write_hourly),
        "top": (BID_FIELDS, write_top),
    }[job]
    cluster = {"kafka.bootstrap.servers": brokers}
    rows = read({**cluster, "subscribe": source, "groupIdPrefix": sink}, Path(schema_file).read_text(), fields)
    query = write(rows, {**cluster, **PRODUCER, "topic": sink})
    query.option("checkpointLocation", f"{scratch}/checkpoints").trigger(processingTime="1 second")
    query.start().awaitTermination()


if __name__ == "__main__":
    main(*sys.argv[1:])
