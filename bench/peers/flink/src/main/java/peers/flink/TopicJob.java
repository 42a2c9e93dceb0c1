package peers.flink;

import java.time.Duration;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.java.tuple.Tuple3;
import org.apache.flink.connector.base.DeliveryGuarantee;
import org.apache.flink.connector.kafka.sink.KafkaSink;
import org.apache.flink.connector.kafka.sink.KafkaSinkBuilder;
import org.apache.flink.connector.kafka.sink.TransactionNamingStrategy;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.KafkaSourceBuilder;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import peers.common.Bid;
import peers.common.Case;
import peers.common.Clients;
import peers.common.Message;
import peers.common.Run;

/** Topic to topic, exactly once. DataStream spares SQL's planner at start-up and its conversions for each row. */
public final class TopicJob {
    private final Run run;
    private final StreamExecutionEnvironment flink;

    private TopicJob(Run run) {
        this.run = run;
        this.flink = Cluster.withCheckpoints(run.scratch().resolve("checkpoints"));
    }

    public static void main(String[] arguments) throws Exception {
        new TopicJob(Run.parse(arguments)).execute();
    }

    private void execute() throws Exception {
        DataStream<Message> results = switch (run.job()) {
            case "hourly" -> Hourly.aggregate(Hourly.combine(cases()));
            // Among a million keys a combiner would find next to nothing to merge.
            case "keys" -> Hourly.aggregate(cases());
            case "top" -> Top.aggregate(bids());
            default -> throw new IllegalArgumentException("no job is called " + run.job());
        };
        results.sinkTo(sink(run.brokers(), run.sink()));
        flink.execute(run.job());
    }

    private DataStream<Tuple3<String, Long, TotalsValue>> cases() {
        var rows = new AvroRows<>(run.schema(), Case.FIELDS, fields -> Hourly.toRow(Case.of(fields)), Hourly.ROW);
        return read(rows, Case.WATERMARK);
    }

    private DataStream<Tuple3<Long, Long, Long>> bids() {
        var rows = new AvroRows<>(run.schema(), Bid.FIELDS, fields -> Top.toRow(Bid.of(fields)), Top.ROW);
        return read(rows, Bid.WATERMARK);
    }

    private <K, V> DataStream<Tuple3<K, Long, V>> read(AvroRows<Tuple3<K, Long, V>> rows, Duration delay) {
        KafkaSourceBuilder<Tuple3<K, Long, V>> source = KafkaSource.<Tuple3<K, Long, V>>builder()
                .setBootstrapServers(run.brokers())
                .setTopics(run.source())
                .setGroupId(run.sink())
                .setStartingOffsets(OffsetsInitializer.earliest())
                .setValueOnlyDeserializer(rows)
                // Otherwise every metric of the consumer is mirrored as one of Flink's.
                .setProperty("register.consumer.metrics", "false");
        Clients.CONSUMER.forEach(source::setProperty);
        var watermarks = WatermarkStrategy.<Tuple3<K, Long, V>>forBoundedOutOfOrderness(delay)
                .withTimestampAssigner((row, kafkaTime) -> row.f1);
        return flink.fromSource(source.build(), watermarks, run.source());
    }

    private static KafkaSink<Message> sink(String brokers, String topic) {
        KafkaSinkBuilder<Message> sink = KafkaSink.<Message>builder()
                .setBootstrapServers(brokers)
                .setDeliveryGuarantee(DeliveryGuarantee.EXACTLY_ONCE)
                .setTransactionalIdPrefix(topic)
                // Reuses a few transactional ids, where the default registers a new one at each checkpoint.
                .setTransactionNamingStrategy(TransactionNamingStrategy.POOLING)
                .setRecordSerializer(new MessageRecords(topic))
                .setProperty("register.producer.metrics", "false");
        Clients.PRODUCER.forEach(sink::setProperty);
        return sink.build();
    }
}
