package peers.flink;

import org.apache.flink.api.common.io.GenericCsvInputFormat;
import org.apache.flink.api.java.tuple.Tuple4;
import org.apache.flink.core.fs.Path;

/**
 * Reads (code, confirmed, deaths, time) with Flink's own field parsers. The newer CsvReaderFormat goes through Jackson
 * and cannot split a file, which would leave one core idle.
 */
final class CasesCsv extends GenericCsvInputFormat<Tuple4<String, Long, Long, String>> {
    private static final long serialVersionUID = 1;

    private transient Object[] fields;

    CasesCsv(String file) {
        super(new Path(file));
        setSkipFirstLineAsHeader(true);
        enableQuotedStringParsing('"');
        // Null skips the country's name.
        setFieldTypesGeneric(null, String.class, Long.class, Long.class, String.class);
    }

    @Override
    public Tuple4<String, Long, Long, String> readRecord(
            Tuple4<String, Long, Long, String> reused, byte[] bytes, int offset, int length) {
        if (fields == null) {
            fields = new Object[getNumberOfNonNullFields()];
        }
        parseRecord(fields, bytes, offset, length);
        reused.setFields((String) fields[0], (Long) fields[1], (Long) fields[2], (String) fields[3]);
        return reused;
    }
}
