package peers.streams;

import java.io.IOException;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.Record;
import peers.common.Clients;
import peers.common.Message;
import peers.common.Run;

/** Topic to topic, exactly once. */
public final class TopicJob {
    private TopicJob() {}

    public static void main(String[] arguments) throws IOException {
        Run run = Run.parse(arguments);
        StreamsBuilder builder = new StreamsBuilder();
        KStream<?, Message> results = switch (run.job()) {
            case "hourly" -> Hourly.updates(builder, run);
            case "keys" -> Hourly.finalResults(builder, run);
            case "top" -> Top.updates(builder, run);
            default -> throw new IllegalArgumentException("no job is called " + run.job());
        };
        results.process(() -> new ToRecord<>()).to(run.sink(), Produced.with(Serdes.String(), Serdes.String()));

        KafkaStreams streams = new KafkaStreams(builder.build(), settings(run));
        streams.setStateListener((state, before) -> {
            if (state == KafkaStreams.State.ERROR) {
                Runtime.getRuntime().halt(1);
            }
        });
        Runtime.getRuntime().addShutdownHook(new Thread(streams::close));
        streams.start();
    }

    private static Properties settings(Run run) {
        Properties settings = new Properties();
        settings.put(StreamsConfig.APPLICATION_ID_CONFIG, run.sink());
        settings.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, run.brokers());
        settings.put(StreamsConfig.STATE_DIR_CONFIG, run.scratch().resolve("state").toString());
        settings.put(StreamsConfig.PROCESSING_GUARANTEE_CONFIG, StreamsConfig.EXACTLY_ONCE_V2);
        settings.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, 1000);
        settings.put(StreamsConfig.NUM_STREAM_THREADS_CONFIG, 2);
        // Holds what changes between two commits, so that each key is written once.
        settings.put(StreamsConfig.STATESTORE_CACHE_MAX_BYTES_CONFIG, 64 << 20);
        // More than a poll brings, or each poll would pause its partition.
        settings.put("buffered.records.per.partition", 20_000);
        // Closed windows are looked for only when a row arrives. At the default of once a second, the last are missed.
        settings.put(StreamsConfig.InternalConfig.EMIT_INTERVAL_MS_KSTREAMS_WINDOWED_AGGREGATION, 0L);
        Clients.CONSUMER.forEach((name, value) -> settings.put(StreamsConfig.consumerPrefix(name), value));
        Clients.PRODUCER.forEach((name, value) -> settings.put(StreamsConfig.producerPrefix(name), value));
        return settings;
    }

    /** Stamps results with the clock's time. Their event time would put them past the topic's retention. */
    private static final class ToRecord<K> extends ContextualProcessor<K, Message, String, String> {
        @Override
        public void process(Record<K, Message> result) {
            Message message = result.value();
            context().forward(new Record<>(message.key(), message.json(), context().currentSystemTimeMs()));
        }
    }
}
