package peers.flink;

import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple3;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.windowing.assigners.SlidingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.assigners.TumblingEventTimeWindows;
import peers.common.Bid;
import peers.common.Message;
import peers.common.TopTen;

/** The hopping top ten, over rows of (auction, time, bids). */
final class Top {
    static final TypeInformation<Tuple3<Long, Long, Long>> ROW = Types.TUPLE(Types.LONG, Types.LONG, Types.LONG);

    /** (window start, the window's last millisecond, ranking). */
    private static final TypeInformation<Tuple3<Long, Long, long[]>> RANKING =
            Types.TUPLE(Types.LONG, Types.LONG, PrimitiveArrayTypeInfo.LONG_PRIMITIVE_ARRAY_TYPE_INFO);

    private Top() {}

    static Tuple3<Long, Long, Long> toRow(Bid bid) {
        return Tuple3.of(bid.auction(), bid.time(), 1L);
    }

    static DataStream<Message> aggregate(DataStream<Tuple3<Long, Long, Long>> bids) {
        // Counting by hop first means that a count, not each bid, is added to five windows.
        DataStream<Tuple3<Long, Long, long[]>> candidates = Combiner.combine(bids, Bid.HOP, Long::sum)
                .keyBy(row -> row.f0, Types.LONG)
                .window(SlidingEventTimeWindows.of(Bid.WINDOW, Bid.HOP))
                .reduce(
                        // A new row, because the five windows start out sharing one.
                        (left, right) -> Tuple3.of(left.f0, left.f1, left.f2 + right.f2),
                        (auction, window, count, out) -> {
                            long[] candidate = TopTen.of(auction, count.iterator().next().f2);
                            out.collect(Tuple3.of(window.getStart(), window.maxTimestamp(), candidate));
                        },
                        RANKING);
        // Only the best ten of each subtask are shuffled again.
        return Combiner.combine(candidates, Bid.HOP, TopTen::merge)
                .keyBy(row -> row.f0, Types.LONG)
                .window(TumblingEventTimeWindows.of(Bid.HOP))
                .reduce(
                        (left, right) -> Tuple3.of(left.f0, left.f1, TopTen.merge(left.f2, right.f2)),
                        (start, hop, best, out) ->
                                TopTen.toMessages(best.iterator().next().f2, start).forEach(out::collect),
                        TypeInformation.of(Message.class));
    }
}
