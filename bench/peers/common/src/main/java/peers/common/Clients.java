package peers.common;

import java.util.Map;

/** Settings of the Kafka clients. Spark's job repeats them. */
public final class Clients {
    public static final Map<String, String> CONSUMER = Map.of(
            "isolation.level", "read_committed",
            // Every poll has a fixed cost, and the default is 500 records.
            "max.poll.records", "5000",
            // A whole fetch fits the socket's buffer, so it arrives while the last one is processed.
            "receive.buffer.bytes", "4194304");

    public static final Map<String, String> PRODUCER = Map.of(
            "compression.type", "lz4",
            // Few large requests. A commit sends what is waiting, so lingering delays no result.
            "batch.size", "262144",
            "linger.ms", "100",
            // Long enough to close a million windows at once, and within the broker's limit.
            "transaction.timeout.ms", "120000");

    private Clients() {}
}
