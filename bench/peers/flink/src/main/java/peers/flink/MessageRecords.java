package peers.flink;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.util.List;
import java.util.Optional;
import java.util.Properties;
import org.apache.flink.connector.kafka.lineage.DefaultKafkaDatasetFacet;
import org.apache.flink.connector.kafka.lineage.DefaultKafkaDatasetIdentifier;
import org.apache.flink.connector.kafka.lineage.KafkaDatasetFacet;
import org.apache.flink.connector.kafka.lineage.KafkaDatasetFacetProvider;
import org.apache.flink.connector.kafka.sink.KafkaRecordSerializationSchema;
import org.apache.kafka.clients.producer.ProducerRecord;
import peers.common.Message;

/** Makes Kafka records of results, without their event time, which would put them past the topic's retention. */
record MessageRecords(String topic) implements KafkaRecordSerializationSchema<Message>, KafkaDatasetFacetProvider {
    @Override
    public ProducerRecord<byte[], byte[]> serialize(Message result, KafkaSinkContext context, Long eventTime) {
        return new ProducerRecord<>(topic, result.key().getBytes(UTF_8), result.json().getBytes(UTF_8));
    }

    /** A sink that pools its transactional ids must know its topics. */
    @Override
    public Optional<KafkaDatasetFacet> getKafkaDatasetFacet() {
        var topics = DefaultKafkaDatasetIdentifier.ofTopics(List.of(topic));
        return Optional.of(new DefaultKafkaDatasetFacet(topics, new Properties()));
    }
}
