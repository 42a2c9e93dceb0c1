package peers.common;

import java.time.Duration;
import java.util.List;
import org.apache.avro.generic.GenericRecord;

/** A row of the COVID stream, with its time in milliseconds. {@code lag} may be null. */
public record Case(String code, long time, long confirmed, long deaths, Long lag) {
    public static final Duration WINDOW = Duration.ofHours(1);
    public static final Duration WATERMARK = Duration.ofMinutes(5);
    public static final List<String> FIELDS =
            List.of("country_code_final", "event_ts", "global_new_confirmed", "global_total_deaths", "lag_seconds");

    public static Case of(GenericRecord row) {
        long time = (Long) row.get(1) / 1000;
        return new Case(row.get(0).toString(), time, (Long) row.get(2), (Long) row.get(3), (Long) row.get(4));
    }
}
