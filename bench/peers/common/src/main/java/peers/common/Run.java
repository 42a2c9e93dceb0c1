package peers.common;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;

/** The command line of a topic job. {@code schema} is the writer schema's text. */
public record Run(String job, String brokers, String source, String sink, String schema, Path scratch) {
    public static Run parse(String[] arguments) throws IOException {
        if (arguments.length != 6) {
            throw new IllegalArgumentException("expected: JOB BROKERS SOURCE SINK SCHEMA_FILE SCRATCH_FOLDER");
        }
        String schema = Files.readString(Path.of(arguments[4]));
        return new Run(arguments[0], arguments[1], arguments[2], arguments[3], schema, Path.of(arguments[5]));
    }
}
