package peers.streams;

import java.time.Duration;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.EmitStrategy;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.TimeWindows;
import org.apache.kafka.streams.state.Stores;
import peers.common.Case;
import peers.common.Message;
import peers.common.Run;
import peers.common.Totals;

/** The COVID aggregate. The topic is keyed by country already, so nothing is repartitioned. */
final class Hourly {
    private Hourly() {}

    /** For few keys: the record cache turns a second's rows into one update a key. */
    static KStream<?, Message> updates(StreamsBuilder builder, Run run) {
        return aggregate(builder, run, EmitStrategy.onWindowUpdate(), Case.WINDOW.plus(Case.WATERMARK));
    }

    /** For many keys, where the cache would merge next to nothing and every row would become a message. */
    static KStream<?, Message> finalResults(StreamsBuilder builder, Run run) {
        // A window must outlive the jump in time that closes it, or it expires unsent.
        return aggregate(builder, run, EmitStrategy.onWindowClose(), Duration.ofDays(7));
    }

    private static KStream<?, Message> aggregate(
            StreamsBuilder builder, Run run, EmitStrategy emission, Duration retention) {
        var input = Consumed.with(Serdes.String(), Codecs.avro(run.schema(), Case.FIELDS, Case::of))
                .withTimestampExtractor((record, streamTime) -> ((Case) record.value()).time());
        // Faster than RocksDB, and as safe: under exactly-once either is rebuilt from its changelog after a crash.
        var store = Stores.inMemoryWindowStore("totals", retention, Case.WINDOW, false);
        return builder.stream(run.source(), input)
                .groupByKey()
                .windowedBy(TimeWindows.ofSizeAndGrace(Case.WINDOW, Case.WATERMARK))
                .emitStrategy(emission)
                .aggregate(
                        Totals::new,
                        (code, row, totals) -> {
                            totals.add(row);
                            return totals;
                        },
                        Materialized.<String, Totals>as(store)
                                .withKeySerde(Serdes.String())
                                .withValueSerde(Codecs.TOTALS))
                .toStream()
                .mapValues((group, totals) -> totals.toMessage(group.key(), group.window().start()));
    }
}
