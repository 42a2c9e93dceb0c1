"""Prints the first rows of an Avro topic as JSON, using only confluent-kafka's stock consumer and deserializer."""

import argparse
import json

from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

PATIENCE_SECONDS = 120


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("brokers", "topic", "registry"):
        parser.add_argument(name)
    parser.add_argument("rows", type=int)
    arguments = parser.parse_args()

    deserialize = AvroDeserializer(SchemaRegistryClient({"url": arguments.registry}))
    consumer = Consumer({"bootstrap.servers": arguments.brokers, "group.id": "none", "enable.auto.commit": False})
    partitions = consumer.list_topics(arguments.topic).topics[arguments.topic].partitions
    consumer.assign([TopicPartition(arguments.topic, partition, 0) for partition in partitions])
    for message in consumer.consume(arguments.rows, PATIENCE_SECONDS):
        row = deserialize(message.value(), SerializationContext(arguments.topic, MessageField.VALUE))
        print(json.dumps(row, default=str))
    consumer.close()


if __name__ == "__main__":
    main()
