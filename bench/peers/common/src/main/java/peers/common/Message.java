package peers.common;

import java.time.Duration;
import java.time.Instant;

/** A result as it goes to the output topic. */
public record Message(String key, String json) {
    /** The start of a JSON object, up to and including the window's bounds. */
    static String openJson(long start, Duration size) {
        return "{\"window_start\":\"" + Instant.ofEpochMilli(start)
                + "\",\"window_end\":\"" + Instant.ofEpochMilli(start + size.toMillis()) + '"';
    }
}
