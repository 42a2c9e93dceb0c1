"""Prints the rows of the first messages of an `encoding: arrow` topic, using only confluent-kafka and pyarrow."""

import argparse
import json

import pyarrow
from confluent_kafka import Consumer, TopicPartition

PATIENCE_SECONDS = 120


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("brokers", "topic"):
        parser.add_argument(name)
    parser.add_argument("messages", type=int)
    arguments = parser.parse_args()

    consumer = Consumer({"bootstrap.servers": arguments.brokers, "group.id": "none", "enable.auto.commit": False})
    consumer.assign([TopicPartition(arguments.topic, 0, 0)])
    for message in consumer.consume(arguments.messages, PATIENCE_SECONDS):
        for row in pyarrow.ipc.open_stream(message.value()).read_all().to_pylist():
            print(json.dumps(row, default=str))
    consumer.close()


if __name__ == "__main__":
    main()
