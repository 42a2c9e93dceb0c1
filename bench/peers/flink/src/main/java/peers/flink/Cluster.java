package peers.flink;

import java.nio.file.Path;
import java.time.Duration;
import org.apache.flink.configuration.CheckpointingOptions;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.JobManagerOptions;
import org.apache.flink.configuration.MemorySize;
import org.apache.flink.configuration.PipelineOptions;
import org.apache.flink.configuration.RestOptions;
import org.apache.flink.configuration.RestartStrategyOptions;
import org.apache.flink.configuration.StateBackendOptions;
import org.apache.flink.configuration.TaskManagerOptions;
import org.apache.flink.core.execution.CheckpointingMode;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;

/** The embedded cluster. */
final class Cluster {
    private static final int PARALLELISM = 2;
    private static final String LOOPBACK = "127.0.0.1";

    private Cluster() {}

    static StreamExecutionEnvironment withCheckpoints(Path folder) {
        Configuration settings = settings();
        settings.set(CheckpointingOptions.CHECKPOINTING_CONSISTENCY_MODE, CheckpointingMode.EXACTLY_ONCE);
        settings.set(CheckpointingOptions.CHECKPOINTING_INTERVAL, Duration.ofSeconds(1));
        settings.set(CheckpointingOptions.CHECKPOINTS_DIRECTORY, "file://" + folder.toAbsolutePath());
        // Fail rather than fall back on Kryo, which is slow.
        settings.set(PipelineOptions.GENERIC_TYPES, false);
        return StreamExecutionEnvironment.createLocalEnvironment(PARALLELISM, settings);
    }

    static StreamExecutionEnvironment withoutCheckpoints() {
        return StreamExecutionEnvironment.createLocalEnvironment(PARALLELISM, settings());
    }

    private static Configuration settings() {
        Configuration settings = new Configuration();
        // The state fits in memory, and RocksDB would serialize it at every access.
        settings.set(StateBackendOptions.STATE_BACKEND, "hashmap");
        // No copies between chained operators.
        settings.set(PipelineOptions.OBJECT_REUSE, true);
        // Network buffers are resident from the start, and this many are plenty for four channels a shuffle.
        settings.set(TaskManagerOptions.NETWORK_MEMORY_MIN, MemorySize.ofMebiBytes(16));
        settings.set(TaskManagerOptions.NETWORK_MEMORY_MAX, MemorySize.ofMebiBytes(16));
        // A failure must end the run, not pass for slowness.
        settings.set(RestartStrategyOptions.RESTART_STRATEGY, "none");
        settings.set(JobManagerOptions.BIND_HOST, LOOPBACK);
        settings.set(TaskManagerOptions.BIND_HOST, LOOPBACK);
        settings.set(RestOptions.BIND_ADDRESS, LOOPBACK);
        settings.set(RestOptions.BIND_PORT, "0");
        return settings;
    }
}
