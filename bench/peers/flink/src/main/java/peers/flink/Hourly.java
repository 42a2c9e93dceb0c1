package peers.flink;

import org.apache.flink.api.common.functions.AggregateFunction;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple3;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.functions.windowing.WindowFunction;
import org.apache.flink.streaming.api.windowing.assigners.TumblingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.windows.TimeWindow;
import org.apache.flink.util.Collector;
import peers.common.Case;
import peers.common.Message;

/** The COVID aggregate, over rows of (country code, time, totals). */
final class Hourly {
    static final TypeInformation<Tuple3<String, Long, TotalsValue>> ROW =
            Types.TUPLE(Types.STRING, Types.LONG, Types.VALUE(TotalsValue.class));

    private Hourly() {}

    static Tuple3<String, Long, TotalsValue> toRow(Case row) {
        TotalsValue totals = new TotalsValue();
        totals.add(row);
        return Tuple3.of(row.code(), row.time(), totals);
    }

    static DataStream<Tuple3<String, Long, TotalsValue>> combine(DataStream<Tuple3<String, Long, TotalsValue>> rows) {
        return Combiner.combine(rows, Case.WINDOW, TotalsValue::plus);
    }

    static DataStream<Message> aggregate(DataStream<Tuple3<String, Long, TotalsValue>> rows) {
        return rows.keyBy(row -> row.f0, Types.STRING)
                .window(TumblingEventTimeWindows.of(Case.WINDOW))
                .aggregate(new Sum(), new Format());
    }

    private static final class Sum
            implements AggregateFunction<Tuple3<String, Long, TotalsValue>, TotalsValue, TotalsValue> {
        private static final long serialVersionUID = 1;

        @Override
        public TotalsValue createAccumulator() {
            return new TotalsValue();
        }

        @Override
        public TotalsValue add(Tuple3<String, Long, TotalsValue> row, TotalsValue totals) {
            return totals.plus(row.f2);
        }

        @Override
        public TotalsValue merge(TotalsValue left, TotalsValue right) {
            return left.plus(right);
        }

        @Override
        public TotalsValue getResult(TotalsValue totals) {
            return totals;
        }
    }

    private static final class Format implements WindowFunction<TotalsValue, Message, String, TimeWindow> {
        private static final long serialVersionUID = 1;

        @Override
        public void apply(String code, TimeWindow window, Iterable<TotalsValue> totals, Collector<Message> out) {
            out.collect(totals.iterator().next().toMessage(code, window.getStart()));
        }
    }
}
