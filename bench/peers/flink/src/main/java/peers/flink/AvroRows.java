package peers.flink;

import java.io.Serializable;
import java.util.List;
import org.apache.avro.generic.GenericRecord;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import peers.common.AvroReader;

/** Turns Avro messages into rows inside the source, where their times give each partition its own watermark. */
final class AvroRows<T> extends AbstractDeserializationSchema<T> {
    private static final long serialVersionUID = 1;

    interface Conversion<T> extends Serializable {
        T apply(GenericRecord fields);
    }

    private final String schema;
    private final String[] fields;
    private final Conversion<T> conversion;
    private transient AvroReader reader;

    AvroRows(String schema, List<String> fields, Conversion<T> conversion, TypeInformation<T> type) {
        super(type);
        this.schema = schema;
        this.fields = fields.toArray(String[]::new);
        this.conversion = conversion;
    }

    @Override
    public void open(InitializationContext context) {
        reader = new AvroReader(schema, List.of(fields));
    }

    @Override
    public T deserialize(byte[] message) {
        return conversion.apply(reader.read(message));
    }
}
