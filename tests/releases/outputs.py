"""Reads what a Tidemark has stored, with no code of Tidemark's."""

import json
import subprocess
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

PIPELINE = "shop"
TIMEOUT_SECONDS = 120


@dataclass(frozen=True)
class Message:
    key: bytes | None
    value: bytes | None


@dataclass(frozen=True)
class Topics:
    """The topics of one deployment, by their names without its prefix."""

    brokers: str
    prefix: str

    def consumer(self) -> Consumer:
        settings = {
            "bootstrap.servers": self.brokers,
            "group.id": "never-joined",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "isolation.level": "read_committed",
            "fetch.wait.max.ms": 50,
        }
        return Consumer(settings)

    def partition_counts(self) -> dict[str, int]:
        consumer = self.consumer()
        topics = consumer.list_topics(timeout=TIMEOUT_SECONDS).topics
        consumer.close()
        own = [name for name in topics if name.startswith(self.prefix)]
        return {name.removeprefix(self.prefix): len(topics[name].partitions) for name in own}

    def read(self, names: Iterable[str]) -> dict[str, list[Message]]:
        """The committed messages of each topic, in order within a partition."""
        messages: dict[str, list[Message]] = {name: [] for name in names}
        counts = self.partition_counts()
        unread = {(self.prefix + name, number) for name in messages for number in range(counts.get(name, 0))}
        consumer = self.consumer()
        consumer.assign([TopicPartition(topic, number, 0) for topic, number in unread])
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while unread:
            if time.monotonic() > deadline:
                raise TimeoutError(f"not read to their ends: {sorted(unread)}")
            message: Any = consumer.poll(0.2)
            if message is None:
                continue
            if not message.error():
                messages[message.topic().removeprefix(self.prefix)].append(Message(message.key(), message.value()))
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unread.discard((message.topic(), message.partition()))
            else:
                raise KafkaException(message.error())
        consumer.close()
        return messages


def postgres_rows(url: str, sql: str) -> list[dict[str, Any]]:
    command = ["psql", "--no-psqlrc", "--no-align", "--tuples-only", url]
    output = subprocess.check_output([*command, "--command", f"SELECT to_json(found) FROM ({sql}) AS found"], text=True)
    return [json.loads(line) for line in output.splitlines()]
