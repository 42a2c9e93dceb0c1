"""Runs DuckDB SQL over Tidemark's output and prints CSV, using no code of Tidemark's.

A topic is read with kafka-python, which shares nothing with librdkafka, and becomes the table `topic`.
A Delta table is read through its log and becomes the table `delta`.
"""

import argparse
import os
import sys
import time

import duckdb
import pyarrow as pa

PATIENCE_SECONDS = 300
TOPIC_SCHEMA = pa.schema(
    [
        ("partition", pa.int32()),
        ("offset", pa.int64()),
        ("key", pa.string()),
        ("value", pa.binary()),
        ("java_partition", pa.int32()),
    ]
)


def committed_messages(brokers: str, topic: str) -> pa.Table:
    # Imported only when needed: the tests start this script hundreds of times.
    from kafka import KafkaConsumer, TopicPartition
    from kafka.partitioner.default import murmur2

    consumer = KafkaConsumer(
        bootstrap_servers=brokers.split(","), isolation_level="read_committed", check_crcs=False, fetch_max_wait_ms=50
    )
    partitions = [TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic)]
    consumer.assign(partitions)
    consumer.seek_to_beginning()
    ends = consumer.end_offsets(partitions)
    rows = []
    deadline = time.monotonic() + PATIENCE_SECONDS
    while any(consumer.position(partition) < end for partition, end in ends.items()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{topic} was not read to its end")
        for messages in consumer.poll(timeout_ms=200, max_records=100_000).values():
            for message in messages:
                key = message.key
                java_partition = None if key is None else (murmur2(key) & 0x7FFFFFFF) % len(partitions)
                values = (message.partition, message.offset, key, message.value, java_partition)
                rows.append(dict(zip(TOPIC_SCHEMA.names, values, strict=True)))
    consumer.close()
    return pa.Table.from_pylist(rows, TOPIC_SCHEMA)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sql")
    parser.add_argument("--topic", nargs=2, metavar=("BROKERS", "TOPIC"))
    parser.add_argument("--delta", metavar="FOLDER")
    parser.add_argument("--first", metavar="STATEMENTS", default="", help="run these before the query")
    arguments = parser.parse_args()

    database = duckdb.connect()
    database.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    database.execute(arguments.first)
    if arguments.topic:
        database.register("topic", committed_messages(*arguments.topic))
    if arguments.delta:
        from deltalake import DeltaTable

        database.register("delta", DeltaTable(arguments.delta).to_pyarrow_dataset())
    rows = database.execute(f"SELECT COLUMNS(*)::VARCHAR FROM ({arguments.sql})").fetchall()
    sys.stdout.writelines(",".join(cell or "" for cell in row) + "\n" for row in rows)
    sys.stdout.flush()
    # Arrow's threads can abort an interpreter that is shutting down.
    os._exit(0)


if __name__ == "__main__":
    main()
