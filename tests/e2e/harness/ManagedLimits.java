import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** A stand-in for Confluent Cloud's policy: it has two of the limits that are published for that service. */
public class ManagedLimits implements CreateTopicPolicy {
    private static final Map<String, Long> LIMITS =
        Map.of("max.message.bytes", 8_388_608L, "delete.retention.ms", 60_566_400_000L);

    @Override
    public void validate(RequestMetadata topic) {
        LIMITS.forEach((key, limit) -> {
            if (Long.parseLong(topic.configs().getOrDefault(key, "0")) > limit) {
                throw new PolicyViolationException("This service allows " + key + " up to " + limit);
            }
        });
    }

    @Override
    public void configure(Map<String, ?> settings) {}

    @Override
    public void close() {}
}
