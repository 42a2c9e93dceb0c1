"""The harness's own use of the broker."""

import time
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from harness.support import Failure

PARTITIONS = 6
PATIENCE = 60
ANSWER_SECONDS = 2


class Kafka:
    def __init__(self, brokers: str) -> None:
        self.brokers = brokers
        # Failures are raised where they matter; the log would only add that the broker stops at the end.
        self._settings: dict[str, str | int | float | bool] = {"bootstrap.servers": brokers, "log_level": 0}
        self._admin = AdminClient(self._settings)

    def topics(self) -> set[str]:
        return {name for name in self._admin.list_topics(timeout=PATIENCE).topics if not name.startswith("__")}

    def create(self, topic: str) -> None:
        self._admin.create_topics([NewTopic(topic, PARTITIONS, 1)])[topic].result(PATIENCE)
        self.committed_end(topic)

    def delete_all_but(self, kept: Collection[str]) -> None:
        if others := sorted(self.topics().difference(kept)):
            for deleted in self._admin.delete_topics(others).values():
                deleted.result(PATIENCE)

    def committed_end(self, topic: str) -> int:
        """The sum of the offsets up to which a `read_committed` consumer can read."""
        # A broker refuses while it opens a partition, and after a slow disk has cost it a heartbeat.
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            with suppress(KafkaException):
                return self._committed_end(topic)
            time.sleep(0.1)
            # Only this makes the client forget that a topic was not there yet.
            self._admin.list_topics(topic, timeout=PATIENCE)
        return self._committed_end(topic)

    def _committed_end(self, topic: str) -> int:
        end = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        latest = {TopicPartition(topic, partition): end for partition in range(PARTITIONS)}
        ends = self._admin.list_offsets(
            latest, isolation_level=IsolationLevel.READ_COMMITTED, request_timeout=ANSWER_SECONDS
        )
        return sum(answer.result().offset for answer in ends.values())

    @contextmanager
    def reader(self, topic: str, report_ends: bool = False) -> Iterator[Consumer]:
        """Of committed messages, from the start."""
        settings = self._settings | {
            "group.id": "bench",
            "isolation.level": "read_committed",
            "enable.auto.commit": False,
            "enable.partition.eof": report_ends,
            # The defaults hold back a quiet partition for half a second, and a full queue for a whole one.
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 10,
        }
        with closing(Consumer(settings)) as consumer:
            consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in range(PARTITIONS)])
            yield consumer

    def dump(self, topic: str, file: Path) -> None:
        """Writes each value as a line. A tombstone gives its key, which reads as a row without values."""
        ended: set[int | None] = set()
        deadline = time.monotonic() + 10 * PATIENCE
        with self.reader(topic, report_ends=True) as consumer, file.open("wb") as lines:
            while len(ended) < PARTITIONS:
                if time.monotonic() > deadline:
                    raise Failure(f"could not read {topic} to its end")
                for message in consumer.consume(50_000, 0.1):
                    if (error := message.error()) is None:
                        lines.write((message.value() or message.key() or b"") + b"\n")
                    elif error.code() == KafkaError._PARTITION_EOF:
                        ended.add(message.partition())
                    else:
                        raise Failure(f"could not read {topic}: {error}")
