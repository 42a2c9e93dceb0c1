//! Takes a query's filters, and leaves out the files whose partition or statistics show that no row can pass them.

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::catalog::Session;
use datafusion::common::pruning::PrunableStatistics;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, DFSchema, Result, ScalarValue, Statistics};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use delta_kernel::expressions::Scalar;
use deltalake::kernel::LogicalFileView;

pub(crate) fn matching_files(
    session: &dyn Session,
    schema: &TableSchema,
    filters: &[Expr],
    files: Vec<LogicalFileView>,
    partition_values: impl Fn(&LogicalFileView) -> Result<Vec<ScalarValue>>,
) -> Result<Vec<LogicalFileView>> {
    let Some(predicate) = pruning_predicate(session, schema, filters) else { return Ok(files) };
    let mut statistics = Vec::with_capacity(files.len());
    for file in &files {
        let mut known = logged_statistics(file, schema);
        known.column_statistics.extend(partition_values(file)?.into_iter().map(constant_column));
        statistics.push(Arc::new(known));
    }
    // A filter may fail on a bound that is no row's value. Whether it fails on a row is for the scan to find.
    let Ok(may_match) = predicate.prune(&PrunableStatistics::new(statistics, Arc::clone(schema.table_schema()))) else {
        return Ok(files);
    };
    Ok(files.into_iter().zip(may_match).filter_map(|(file, may_match)| may_match.then_some(file)).collect())
}

/// Rewrites the filters as one condition on bounds. `None` if they say nothing about bounds.
fn pruning_predicate(session: &dyn Session, schema: &TableSchema, filters: &[Expr]) -> Option<PruningPredicate> {
    let columns = DFSchema::try_from(Arc::clone(schema.table_schema())).ok()?;
    let filter = session.create_physical_expr(conjunction(filters.iter().cloned())?, &columns).ok()?;
    let predicate =
        PruningPredicateBuilder::new().with_file_schema(Arc::clone(schema.table_schema())).try_build(filter).ok()?;
    (!predicate.always_true()).then_some(predicate)
}

/// What the log says about the columns in a file. Bounds may lie outside the values, so they serve only for skipping.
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
