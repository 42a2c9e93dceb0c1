//! Takes Arrow batches, and sends them to a table in the binary format of `COPY`.

use std::error::Error;
use std::pin::pin;

use arrow::array::RecordBatch;
use bytes::{BufMut, BytesMut};
use tidemark_schema::Table;
use tidemark_types::{ColumnView, Type, Value};
use tokio_postgres::Transaction;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::{IsNull, ToSql, Type as PostgresType, to_sql_checked};

use crate::{PostgresError, sql};

/// Postgres counts from 2000-01-01.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

/// Sends the batches, which have the columns of `table`, to the table whose SQL name is `target`.
pub(crate) async fn copy<'a>(
    transaction: &Transaction<'_>,
    target: &str,
    table: &Table,
    batches: impl IntoIterator<Item = &'a RecordBatch>,
) -> Result<(), PostgresError> {
    let types: Vec<_> = table.stored_columns().iter().map(|column| column.ty).collect();
    let sink = transaction.copy_in(&sql::copy_into(target, table)).await?;
    // The writer wants a type for each column, but each cell knows its own.
    let mut writer = pin!(BinaryCopyInWriter::new(sink, &vec![PostgresType::ANY; types.len()]));
    for batch in batches {
        let views = ColumnView::all(batch)?;
        // Postgres stores the partition column too, which the batches lack. It is computed from this column of times.
        let partition_source = match &table.partitioning {
            Some(partitioning) => Some((partitioning, ColumnView::named(batch, partitioning.of)?)),
            None => None,
        };
        for row in 0..batch.num_rows() {
            let partition = partition_source.map(|(partitioning, times)| {
                times.get(row).instant().map_or(Value::Null, |time| partitioning.value(time))
            });
            let values = views.iter().map(|view| view.get(row)).chain(partition);
            let cells: Vec<_> = values.zip(&types).map(|(value, &ty)| Cell { value, ty }).collect();
            writer.as_mut().write_raw(cells).await?;
        }
    }
    writer.finish().await?;
    Ok(())
}

#[derive(Debug)]
struct Cell<'a> {
    value: Value<'a>,
    ty: Type,
}

impl ToSql for Cell<'_> {
    fn to_sql(&self, _: &PostgresType, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        match &self.value {
            Value::Null => return Ok(IsNull::Yes),
            Value::Text(text) => out.put_slice(text.as_bytes()),
            Value::Int(int) => out.put_i64(*int),
            Value::Float(float) => out.put_f64(*float),
            Value::Decimal(unscaled) => {
                let scale = if let Type::Decimal { scale, .. } = self.ty { scale } else { 0 };
                put_numeric(*unscaled, scale, out);
            }
            Value::Bool(truth) => out.put_u8((*truth).into()),
            Value::Date(days) => out.put_i32(days.saturating_sub(EPOCH_DAYS)),
            Value::Timestamp(instant) => out.put_i64(instant.micros().saturating_sub(EPOCH_MICROS)),
            Value::List(items) => return items.to_sql(&PostgresType::TEXT_ARRAY, out),
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &PostgresType) -> bool {
        true
    }

    to_sql_checked!();
}

/// A `numeric` is digits in base 10,000, aligned on the point. The server strips the zeros at either end.
fn put_numeric(unscaled: i128, scale: u8, out: &mut BytesMut) {
    const NEGATIVE: u16 = 0x4000;
    // Groups of four digits before the point: enough for the 39 digits of any `i128`.
    const WHOLE_GROUPS: usize = 10;
    let scale = usize::from(scale);
    let padding = "0".repeat(scale.next_multiple_of(4) - scale);
    let decimal = format!("{:0width$}{padding}", unscaled.unsigned_abs(), width = 4 * WHOLE_GROUPS + scale);
    // The header: the number of digits, the weight of the first, the sign and the scale.
    out.put_u16((decimal.len() / 4) as u16);
    out.put_u16(WHOLE_GROUPS as u16 - 1);
    out.put_u16(if unscaled < 0 { NEGATIVE } else { 0 });
    out.put_u16(scale as u16);
    for group in decimal.as_bytes().chunks(4) {
        out.put_u16(group.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0')));
    }
}
