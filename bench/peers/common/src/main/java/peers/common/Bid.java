package peers.common;

import java.time.Duration;
import java.util.List;
import org.apache.avro.generic.GenericRecord;

/** A row of the auction stream, with its time in milliseconds. */
public record Bid(long auction, long time) {
    public static final Duration WINDOW = Duration.ofSeconds(10);
    public static final Duration HOP = Duration.ofSeconds(2);
    public static final Duration WATERMARK = Duration.ofSeconds(4);
    public static final List<String> FIELDS = List.of("auction", "event_ts");

    public static Bid of(GenericRecord row) {
        return new Bid((Long) row.get(0), (Long) row.get(1) / 1000);
    }
}
