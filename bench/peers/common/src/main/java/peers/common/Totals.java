package peers.common;

import com.fasterxml.jackson.core.io.JsonStringEncoder;

/** The hourly aggregate of one country. Flink extends it to serialize it. */
public class Totals {
    public long confirmed;
    public long maxDeaths = Long.MIN_VALUE;
    public long rows;
    public long lagSum;
    public long lagRows;

    public final void add(Case row) {
        confirmed += row.confirmed();
        maxDeaths = Math.max(maxDeaths, row.deaths());
        rows++;
        if (row.lag() != null) {
            lagSum += row.lag();
            lagRows++;
        }
    }

    public final void add(Totals other) {
        confirmed += other.confirmed;
        maxDeaths = Math.max(maxDeaths, other.maxDeaths);
        rows += other.rows;
        lagSum += other.lagSum;
        lagRows += other.lagRows;
    }

    public final Message toMessage(String code, long windowStart) {
        String json = Message.openJson(windowStart, Case.WINDOW)
                + ",\"country_code_final\":\"" + new String(JsonStringEncoder.getInstance().quoteAsString(code))
                + "\",\"hourly_confirmed\":" + confirmed
                + ",\"max_total_deaths\":" + maxDeaths
                + ",\"record_count\":" + rows
                + ",\"avg_lag_seconds\":" + (lagRows == 0 ? "null" : Double.toString((double) lagSum / lagRows))
                + '}';
        return new Message(code + '|' + windowStart, json);
    }
}
