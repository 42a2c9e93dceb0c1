//! Takes a query's filters, and leaves out the files whose partition or statistics show that no row can pass them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema};
use datafusion::catalog::Session;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::pruning::PrunableStatistics;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, DFSchema, Result, ScalarValue, Statistics};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use delta_kernel::expressions::Scalar;
use deltalake::kernel::LogicalFileView;

/// A file that a scan may have to read.
pub(crate) struct Candidate {
    pub file: LogicalFileView,
    pub partition_values: Vec<ScalarValue>,
}

/// Removes from `files` those in which no row can pass all the filters. A filter that gives an error here skips nothing
/// and fails nothing: it may have divided by zero, say, on a value that the query itself would never give it.
pub(crate) fn skip_files(session: &dyn Session, schema: &TableSchema, filters: &[Expr], files: &mut Vec<Candidate>) {
    for filter in filters {
        if let Ok(may_match) = by_partition(session, schema, filter, files) {
            retain(files, may_match);
        }
    }
    if let Some(filter) = conjunction(filters.iter().cloned())
        && let Ok(may_match) = by_bounds(session, schema, filter, files)
    {
        retain(files, may_match);
    }
}

fn retain(files: &mut Vec<Candidate>, may_match: Vec<bool>) {
    let mut may_match = may_match.into_iter();
    files.retain(|_| may_match.next().unwrap_or(true));
}

/// Evaluates a filter on each file's partition values. Fails if the filter needs any other column.
fn by_partition(session: &dyn Session, schema: &TableSchema, filter: &Expr, files: &[Candidate]) -> Result<Vec<bool>> {
    let columns = Arc::new(Schema::new(schema.table_partition_cols().clone()));
    let filter = session.create_physical_expr(filter.clone(), &DFSchema::try_from(Arc::clone(&columns))?)?;
    let values_of =
        |column: usize| ScalarValue::iter_to_array(files.iter().map(|file| file.partition_values[column].clone()));
    let values = (0..columns.fields().len()).map(values_of).collect::<Result<_>>()?;
    let passes = filter.evaluate(&RecordBatch::try_new(columns, values)?)?.into_array(files.len())?;
    Ok(as_boolean_array(&passes)?.iter().map(|passes| passes == Some(true)).collect())
}

/// Rewrites a filter as a condition on the bounds of its columns, and evaluates that on each file's statistics.
fn by_bounds(session: &dyn Session, schema: &TableSchema, filter: Expr, files: &[Candidate]) -> Result<Vec<bool>> {
    let columns = schema.table_schema();
    let filter = session.create_physical_expr(filter, &DFSchema::try_from(Arc::clone(columns))?)?;
    let predicate = PruningPredicateBuilder::new().with_file_schema(Arc::clone(columns)).try_build(filter)?;
    let statistics = files.iter().map(|candidate| {
        let mut known = logged_statistics(&candidate.file, schema);
        known.column_statistics.extend(candidate.partition_values.iter().cloned().map(constant_column));
        Arc::new(known)
    });
    predicate.prune(&PrunableStatistics::new(statistics.collect(), Arc::clone(columns)))
}

/// What the log says about the columns in a file. A bound may be looser than the values, as a rounded time is. So
/// although marked `Exact`, it serves only for skipping, and never as the answer to `min` or `max`.
fn logged_statistics(file: &LogicalFileView, schema: &TableSchema) -> Statistics {
    let (min_values, max_values, null_counts) = (file.min_values(), file.max_values(), file.null_counts());
    let of_column = |column: &Field| ColumnStatistics {
        min_value: bound(entry(min_values.as_ref(), column), column),
        max_value: bound(entry(max_values.as_ref(), column), column),
        null_count: match entry(null_counts.as_ref(), column) {
            Some(Scalar::Long(nulls)) => usize::try_from(*nulls).map_or(Precision::Absent, Precision::Exact),
            _ => Precision::Absent,
        },
        ..ColumnStatistics::new_unknown()
    };
    Statistics {
        num_rows: file.num_records().map_or(Precision::Absent, Precision::Exact),
        total_byte_size: Precision::Absent,
        column_statistics: schema.file_schema().fields().iter().map(|column| of_column(column)).collect(),
    }
}

fn entry<'a>(by_column: Option<&'a Scalar>, column: &Field) -> Option<&'a Scalar> {
    let Some(Scalar::Struct(by_column)) = by_column else { return None };
    let index = by_column.fields().iter().position(|field| field.name() == column.name())?;
    by_column.values().get(index)
}

/// A decimal's bounds are left out, since other engines round them.
fn bound(logged: Option<&Scalar>, column: &Field) -> Precision<ScalarValue> {
    let value = match logged {
        Some(Scalar::Long(int)) => ScalarValue::from(*int),
        Some(Scalar::Double(float)) => ScalarValue::from(*float),
        Some(Scalar::String(text)) => ScalarValue::from(text.as_str()),
        Some(Scalar::Date(days)) => ScalarValue::Date32(Some(*days)),
        Some(Scalar::Timestamp(micros)) => ScalarValue::TimestampMicrosecond(Some(*micros), Some("UTC".into())),
        _ => return Precision::Absent,
    };
    value.cast_to(column.data_type()).map_or(Precision::Absent, Precision::Exact)
}

fn constant_column(value: ScalarValue) -> ColumnStatistics {
    let bound = if value.is_null() { Precision::Absent } else { Precision::Exact(value) };
    ColumnStatistics::new_unknown().with_min_value(bound.clone()).with_max_value(bound)
}
