package peers.flink;

import java.io.IOException;
import org.apache.flink.core.memory.DataInputView;
import org.apache.flink.core.memory.DataOutputView;
import org.apache.flink.types.CopyableValue;
import peers.common.Totals;

/** Totals that serialize and copy themselves. Flink would use reflection on a plain class, at every checkpoint. */
public final class TotalsValue extends Totals implements CopyableValue<TotalsValue> {
    private static final long serialVersionUID = 1;
    private static final int BYTES = 5 * Long.BYTES;

    TotalsValue plus(TotalsValue other) {
        add(other);
        return this;
    }

    @Override
    public int getBinaryLength() {
        return BYTES;
    }

    @Override
    public void write(DataOutputView out) throws IOException {
        out.writeLong(confirmed);
        out.writeLong(maxDeaths);
        out.writeLong(rows);
        out.writeLong(lagSum);
        out.writeLong(lagRows);
    }

    @Override
    public void read(DataInputView in) throws IOException {
        confirmed = in.readLong();
        maxDeaths = in.readLong();
        rows = in.readLong();
        lagSum = in.readLong();
        lagRows = in.readLong();
    }

    @Override
    public void copyTo(TotalsValue target) {
        target.confirmed = confirmed;
        target.maxDeaths = maxDeaths;
        target.rows = rows;
        target.lagSum = lagSum;
        target.lagRows = lagRows;
    }

    @Override
    public TotalsValue copy() {
        return new TotalsValue().plus(this);
    }

    @Override
    public void copy(DataInputView in, DataOutputView out) throws IOException {
        out.write(in, BYTES);
    }
}
