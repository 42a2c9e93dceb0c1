package peers.streams;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.Stores;
import peers.common.Bid;
import peers.common.TopTen;

/**
 * Sends one partition's top ten, keyed by the window's start, when a window closes. It counts a bid once, in its hop,
 * where the DSL's hopping windows would update five counts.
 */
final class PartitionTop extends ContextualProcessor<byte[], Bid, Long, long[]> {
    static final String COUNTS = "counts";
    static final String PROGRESS = "progress";

    private static final String OLDEST_OPEN = "oldest-open";
    private static final long WINDOW = Bid.WINDOW.toMillis();
    private static final long HOP = Bid.HOP.toMillis();
    private static final long WATERMARK = Bid.WATERMARK.toMillis();

    /** Bids by (hop, auction), so that a window is a range of keys. */
    private KeyValueStore<byte[], Long> counts;
    private KeyValueStore<String, Long> progress;
    /** The start of the first window that is yet to be sent. Null before the first bid. */
    private Long oldestOpen;

    static List<StoreBuilder<?>> stores() {
        return List.of(
                Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore(COUNTS), Serdes.ByteArray(), Serdes.Long())
                        .withCachingEnabled(),
                Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore(PROGRESS), Serdes.String(), Serdes.Long()));
    }

    @Override
    public void init(ProcessorContext<Long, long[]> context) {
        super.init(context);
        counts = context.getStateStore(COUNTS);
        progress = context.getStateStore(PROGRESS);
        oldestOpen = progress.get(OLDEST_OPEN);
    }

    @Override
    public void process(Record<byte[], Bid> record) {
        Bid bid = record.value();
        closeWindowsBefore(hopOf(bid.time() - WATERMARK - WINDOW) + HOP);
        if (bid.time() >= oldestOpen) {
            byte[] key = key(hopOf(bid.time()), bid.auction());
            Long before = counts.get(key);
            counts.put(key, before == null ? 1 : before + 1);
        }
    }

    private void closeWindowsBefore(long limit) {
        if (oldestOpen != null) {
            if (limit <= oldestOpen) {
                return;
            }
            // No bid so far is later than this, so the windows of a gap in time are not visited.
            long horizon = oldestOpen + WINDOW + WATERMARK;
            for (long start = oldestOpen; start < Math.min(limit, horizon); start += HOP) {
                closeWindow(start);
            }
        }
        oldestOpen = limit;
        progress.put(OLDEST_OPEN, limit);
    }

    private void closeWindow(long start) {
        Map<Long, Long> bids = new HashMap<>();
        List<byte[]> spent = new ArrayList<>();
        // Keys compare as unsigned bytes, so -1 is the last auction.
        try (var range = counts.range(key(start, 0), key(start + WINDOW - HOP, -1))) {
            range.forEachRemaining(count -> {
                ByteBuffer key = ByteBuffer.wrap(count.key);
                if (key.getLong() == start) {
                    spent.add(count.key);
                }
                bids.merge(key.getLong(), count.value, Long::sum);
            });
        }
        spent.forEach(key -> counts.put(key, null));

        long[] ranking = TopTen.empty();
        for (var auction : bids.entrySet()) {
            ranking = TopTen.merge(ranking, TopTen.of(auction.getKey(), auction.getValue()));
        }
        if (ranking.length > 0) {
            context().forward(new Record<>(start, ranking, start + WINDOW));
        }
    }

    private static long hopOf(long time) {
        return time - Math.floorMod(time, HOP);
    }

    private static byte[] key(long hop, long auction) {
        return ByteBuffer.allocate(2 * Long.BYTES).putLong(hop).putLong(auction).array();
    }
}
