package peers.streams;

import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Grouped;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.state.Stores;
import peers.common.Bid;
import peers.common.Message;
import peers.common.Run;
import peers.common.TopTen;

/** The hopping top ten. An auction is in one partition, so only each partition's ten best need to meet. */
final class Top {
    private Top() {}

    static KStream<?, Message> updates(StreamsBuilder builder, Run run) {
        var input = Consumed.with(Serdes.ByteArray(), Codecs.avro(run.schema(), Bid.FIELDS, Bid::of))
                .withTimestampExtractor((record, streamTime) -> ((Bid) record.value()).time());
        PartitionTop.stores().forEach(builder::addStateStore);
        return builder.stream(run.source(), input)
                .process(PartitionTop::new, PartitionTop.COUNTS, PartitionTop.PROGRESS)
                // A plain table: partitions advance at their own pace, and a windowed one would drop the slow as late.
                .groupBy((start, ranking) -> start, Grouped.with("rankings", Serdes.Long(), Codecs.RANKING))
                .reduce(TopTen::merge, Materialized.as(Stores.inMemoryKeyValueStore("best")))
                .toStream()
                .flatMapValues((start, ranking) -> TopTen.toMessages(ranking, start));
    }
}
