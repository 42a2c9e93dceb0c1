package peers.streams;

import java.nio.ByteBuffer;
import java.util.List;
import java.util.function.Function;
import org.apache.avro.generic.GenericRecord;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;
import peers.common.AvroReader;
import peers.common.Totals;

/** Serdes. State is serialized at every access, so its forms are plain longs. */
final class Codecs {
    static final Serde<Totals> TOTALS =
            Serdes.serdeFrom((topic, totals) -> write(totals), (topic, bytes) -> readTotals(bytes));
    static final Serde<long[]> RANKING =
            Serdes.serdeFrom((topic, ranking) -> write(ranking), (topic, bytes) -> readRanking(bytes));

    private Codecs() {}

    /** For reading only. The stream threads share a serde, so each gets a reader of its own. */
    static <T> Serde<T> avro(String schema, List<String> fields, Function<GenericRecord, T> conversion) {
        ThreadLocal<AvroReader> readers = ThreadLocal.withInitial(() -> new AvroReader(schema, fields));
        return Serdes.serdeFrom(
                (topic, row) -> {
                    throw new UnsupportedOperationException("input rows are never written");
                },
                (topic, message) -> conversion.apply(readers.get().read(message)));
    }

    private static byte[] write(Totals totals) {
        return ByteBuffer.allocate(5 * Long.BYTES)
                .putLong(totals.confirmed)
                .putLong(totals.maxDeaths)
                .putLong(totals.rows)
                .putLong(totals.lagSum)
                .putLong(totals.lagRows)
                .array();
    }

    private static Totals readTotals(byte[] bytes) {
        ByteBuffer in = ByteBuffer.wrap(bytes);
        Totals totals = new Totals();
        totals.confirmed = in.getLong();
        totals.maxDeaths = in.getLong();
        totals.rows = in.getLong();
        totals.lagSum = in.getLong();
        totals.lagRows = in.getLong();
        return totals;
    }

    private static byte[] write(long[] ranking) {
        ByteBuffer out = ByteBuffer.allocate(ranking.length * Long.BYTES);
        out.asLongBuffer().put(ranking);
        return out.array();
    }

    private static long[] readRanking(byte[] bytes) {
        long[] ranking = new long[bytes.length / Long.BYTES];
        ByteBuffer.wrap(bytes).asLongBuffer().get(ranking);
        return ranking;
    }
}
