package peers.flink;

import java.time.Instant;
import java.time.LocalDateTime;
import java.time.ZoneOffset;
import java.util.Locale;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.functions.RichFlatMapFunction;
import org.apache.flink.api.java.tuple.Tuple3;
import org.apache.flink.api.java.tuple.Tuple4;
import org.apache.flink.util.Collector;
import peers.common.Case;

/** Checks a line of the CSV by the COVID example's rules, and derives its lag. */
final class Rules extends RichFlatMapFunction<Tuple4<String, Long, Long, String>, Tuple3<String, Long, TotalsValue>> {
    private static final long serialVersionUID = 1;

    private final long startSeconds = Instant.now().getEpochSecond();
    private transient Matcher validCode;

    @Override
    public void open(OpenContext context) {
        validCode = Pattern.compile("[A-Z]{2}").matcher("");
    }

    @Override
    public void flatMap(Tuple4<String, Long, Long, String> line, Collector<Tuple3<String, Long, TotalsValue>> out) {
        String code = line.f0.toUpperCase(Locale.ROOT);
        if (validCode.reset(code).matches() && line.f1 >= 0 && line.f2 >= 0) {
            long seconds = epochSeconds(line.f3);
            out.collect(Hourly.toRow(new Case(code, seconds * 1000, line.f1, line.f2, startSeconds - seconds)));
        }
    }

    /** The usual form is read by position, because Instant.parse would cost more than the rest of the job. */
    private static long epochSeconds(String text) {
        if (text.length() != "2024-01-01T00:00:00Z".length() || !text.endsWith("Z")) {
            return Instant.parse(text).getEpochSecond();
        }
        return LocalDateTime.of(
                        Integer.parseInt(text, 0, 4, 10),
                        Integer.parseInt(text, 5, 7, 10),
                        Integer.parseInt(text, 8, 10, 10),
                        Integer.parseInt(text, 11, 13, 10),
                        Integer.parseInt(text, 14, 16, 10),
                        Integer.parseInt(text, 17, 19, 10))
                .toEpochSecond(ZoneOffset.UTC);
    }
}
