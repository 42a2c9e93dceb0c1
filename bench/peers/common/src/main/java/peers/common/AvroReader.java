package peers.common;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.List;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DatumReader;
import org.apache.avro.io.DecoderFactory;

/** Reads some fields of Avro messages in Confluent's framing and skips the rest. For one thread. */
public final class AvroReader {
    private static final int HEADER_BYTES = 5;

    private final DatumReader<GenericRecord> reader;
    private BinaryDecoder decoder;
    private GenericRecord row;

    public AvroReader(String writerSchema, List<String> fields) {
        Schema writer = new Schema.Parser().parse(writerSchema);
        List<Schema.Field> wanted =
                fields.stream().map(name -> new Schema.Field(name, writer.getField(name).schema())).toList();
        Schema projection = Schema.createRecord(writer.getName(), null, writer.getNamespace(), false, wanted);
        try {
            // The fast reader resolves the two schemas once, not for each message.
            reader = new GenericData().getFastReaderBuilder().createDatumReader(writer, projection);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    /** The fields in the order in which they were asked for. The next call overwrites them. */
    public GenericRecord read(byte[] message) {
        decoder = DecoderFactory.get().binaryDecoder(message, HEADER_BYTES, message.length - HEADER_BYTES, decoder);
        try {
            row = reader.read(row, decoder);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
        return row;
    }
}
