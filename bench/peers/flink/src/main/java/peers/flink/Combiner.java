package peers.flink;

import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import org.apache.flink.api.common.functions.ReduceFunction;
import org.apache.flink.api.java.tuple.Tuple3;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/**
 * Merges rows of (key, time, value) that share a key and a slice of time before they are shuffled, as the local phase
 * of Flink SQL's aggregates does. It empties before each watermark and checkpoint barrier, so it makes no row late and
 * has no state to save.
 */
@SuppressWarnings("serial") // Its base class is serializable, and the maps are made after it is shipped.
final class Combiner<K, V> extends AbstractStreamOperator<Tuple3<K, Long, V>>
        implements OneInputStreamOperator<Tuple3<K, Long, V>, Tuple3<K, Long, V>> {
    /** Bounds memory where there are no watermarks. */
    private static final int MOST_GROUPS = 100_000;

    private final long sliceMillis;
    private final ReduceFunction<V> merge;
    private transient Map<Long, Map<K, Tuple3<K, Long, V>>> slices;
    private transient int groups;

    private Combiner(Duration slice, ReduceFunction<V> merge) {
        this.sliceMillis = slice.toMillis();
        this.merge = merge;
    }

    /** Keeps the rows that it is given, so the operator before it must not reuse them. */
    static <K, V> DataStream<Tuple3<K, Long, V>> combine(
            DataStream<Tuple3<K, Long, V>> rows, Duration slice, ReduceFunction<V> merge) {
        return rows.transform("combine", rows.getType(), new Combiner<>(slice, merge));
    }

    @Override
    public void open() throws Exception {
        super.open();
        slices = new HashMap<>();
    }

    @Override
    public void processElement(StreamRecord<Tuple3<K, Long, V>> element) throws Exception {
        Tuple3<K, Long, V> row = element.getValue();
        var slice = slices.computeIfAbsent(Math.floorDiv(row.f1, sliceMillis), unused -> new HashMap<>());
        Tuple3<K, Long, V> group = slice.putIfAbsent(row.f0, row);
        if (group != null) {
            group.f2 = merge.reduce(group.f2, row.f2);
        } else if (++groups == MOST_GROUPS) {
            flush();
        }
    }

    @Override
    public void processWatermark(Watermark watermark) throws Exception {
        flush();
        super.processWatermark(watermark);
    }

    @Override
    public void prepareSnapshotPreBarrier(long checkpoint) {
        flush();
    }

    @Override
    public void finish() {
        flush();
    }

    private void flush() {
        for (var slice : slices.values()) {
            slice.values().forEach(group -> output.collect(new StreamRecord<>(group, group.f1)));
        }
        slices.clear();
        groups = 0;
    }
}
