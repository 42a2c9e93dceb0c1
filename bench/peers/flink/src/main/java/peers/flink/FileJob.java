package peers.flink;

import org.apache.flink.api.common.serialization.SimpleStringEncoder;
import org.apache.flink.connector.file.sink.FileSink;
import org.apache.flink.core.fs.Path;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.sink.filesystem.OutputFileConfig;
import org.apache.flink.streaming.api.functions.sink.filesystem.bucketassigners.BasePathBucketAssigner;
import peers.common.Message;

/** The COVID aggregate from a CSV file to JSON lines. Parquet would bring in Hadoop. */
public final class FileJob {
    private FileJob() {}

    public static void main(String[] arguments) throws Exception {
        if (arguments.length != 2) {
            throw new IllegalArgumentException("expected: CSV_FILE OUTPUT_FOLDER");
        }
        // Pipelined, with all windows closing at the end of the file. Batch mode would add a sort and a trip to disk.
        StreamExecutionEnvironment flink = Cluster.withoutCheckpoints();
        var rows = flink.createInput(new CasesCsv(arguments[0])).flatMap(new Rules(), Hourly.ROW);
        FileSink<String> files = FileSink.forRowFormat(new Path(arguments[1]), new SimpleStringEncoder<String>())
                .withBucketAssigner(new BasePathBucketAssigner<>())
                .withOutputFileConfig(OutputFileConfig.builder().withPartSuffix(".json").build())
                .build();
        Hourly.aggregate(Hourly.combine(rows)).map(Message::json).sinkTo(files);
        flink.execute("csv");
    }
}
