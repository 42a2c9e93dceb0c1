//! Scalar expressions: takes a batch of rows, and gives a value or a failure for each row.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::compute::{CastOptions, cast_with_options, concat};
use arrow::datatypes::{Float64Type, SchemaRef};
use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::sql::sqlparser::ast;
use tidemark_types::{Column, ColumnView, Type};

use crate::plan::{self, PhysicalExpression, PlanError};
use crate::syntax::on_deep_stack;
use crate::{describe, type_name};

/// A planned scalar expression. It finds its columns by name, so it runs on any batch that has them.
#[derive(Clone, Debug)]
pub struct Expression {
    columns: Vec<Column>,
    inputs: SchemaRef,
    physical: Arc<dyn PhysicalExpr>,
    ty: Type,
}

/// An expression's value for every row of a batch.
pub struct Evaluated {
    /// Null where the row failed.
    pub values: ArrayRef,
    /// In row order.
    pub failures: Vec<RowFailure>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct RowFailure {
    pub row: usize,
    pub reason: String,
}

impl RowFailure {
    /// Returns the failure with a reason that names the column and is safe to store.
    pub fn of(self, column: &str) -> Self {
        let reason: String = self.reason.replace('\0', "").chars().take(300).collect();
        Self { reason: format!("`{column}` could not be computed: {reason}"), ..self }
    }
}

impl Expression {
    pub fn plan(text: &str, columns: &[Column]) -> Result<Self, PlanError> {
        Self::from_parsed(&plan::parse(text)?, columns)
    }

    /// Plans an expression that must be true or false.
    pub fn condition(text: &str, columns: &[Column]) -> Result<Self, PlanError> {
        Self::plan(text, columns)?.into_condition()
    }

    pub(crate) fn into_condition(self) -> Result<Self, PlanError> {
        if self.ty == Type::Bool { Ok(self) } else { Err(PlanError::NotACondition(self.ty)) }
    }

    pub(crate) fn from_parsed(parsed: &ast::Expr, columns: &[Column]) -> Result<Self, PlanError> {
        let PhysicalExpression { columns, schema, expr: physical } = on_deep_stack(|| plan::physical(parsed, columns))?;
        let data_type = on_deep_stack(|| physical.data_type(schema.as_arrow()))?;
        let ty = Type::holding(&data_type).ok_or_else(|| PlanError::ResultType(type_name(&data_type)))?;
        Ok(Self { columns, inputs: Arc::clone(schema.inner()), physical, ty })
    }

    /// The columns that the expression reads.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    pub fn ty(&self) -> Type {
        self.ty
    }

    /// Evaluates every row. Fails as a whole only if the batch lacks a column.
    /// A failing row costs about log2(rows) further evaluations.
    pub fn evaluate(&self, rows: &RecordBatch) -> Result<Evaluated, ArrowError> {
        let columns = self.inputs.fields().iter().map(|field| {
            let index = rows.schema_ref().index_of(field.name())?;
            Ok(Arc::clone(rows.column(index)))
        });
        let columns = columns.collect::<Result<_, ArrowError>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        let inputs = RecordBatch::try_new_with_options(Arc::clone(&self.inputs), columns, &options)?;

        let mut pieces = Vec::new();
        let mut failures = Vec::new();
        self.bisect(&inputs, 0, &mut pieces, &mut failures);
        let values = match pieces.as_slice() {
            [whole] => Arc::clone(whole),
            _ => concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?,
        };
        Ok(Evaluated { values, failures })
    }

    /// Evaluates `rows`, halving them after an error until each failing row is isolated.
    /// `offset` is the index of their first row in the whole batch.
    fn bisect(&self, rows: &RecordBatch, offset: usize, pieces: &mut Vec<ArrayRef>, failures: &mut Vec<RowFailure>) {
        let count = rows.num_rows();
        match self.compute_catching_panics(rows) {
            Ok(values) => pieces.push(values),
            Err(reason) if count <= 1 => {
                pieces.push(new_null_array(&self.ty.arrow(), count));
                if count == 1 {
                    failures.push(RowFailure { row: offset, reason });
                }
            }
            Err(_) => {
                let half = count / 2;
                self.bisect(&rows.slice(0, half), offset, pieces, failures);
                self.bisect(&rows.slice(half, count - half), offset + half, pieces, failures);
            }
        }
    }

    fn compute_catching_panics(&self, rows: &RecordBatch) -> Result<ArrayRef, String> {
        // Some of DataFusion's functions panic on extreme arguments, and no row may stop a partition.
        match catch_unwind(AssertUnwindSafe(|| self.compute(rows))) {
            Ok(result) => result.map_err(|error| describe(&error)),
            Err(_) => Err("a function could not handle this value".to_owned()),
        }
    }

    fn compute(&self, rows: &RecordBatch) -> Result<ArrayRef, DataFusionError> {
        let values = self.physical.evaluate(rows)?.into_array(rows.num_rows())?;
        let values = cast_with_options(&values, &self.ty.arrow(), &CastOptions { safe: false, ..Default::default() })?;
        // Adding zero turns -0.0 into 0.0, so that equal numbers make equal keys.
        let values = match values.as_primitive_opt::<Float64Type>() {
            Some(floats) => Arc::new(floats.unary::<_, Float64Type>(|float| float + 0.0)),
            None => values,
        };
        if let Some(why) = ColumnView::why_unstorable(&values)? {
            return Err(DataFusionError::Execution(format!("the result {why}")));
        }
        Ok(values)
    }
}

#[cfg(test)]
mod tests {
    use tidemark_types::{RowsBuilder, Value};

    use super::*;

    fn columns() -> [Column; 1] {
        [Column::optional("Order", Type::Int)]
    }

    fn evaluate(text: &str, inputs: &[Option<i64>]) -> (Vec<Value<'static>>, Vec<usize>) {
        let mut rows = RowsBuilder::new(&columns());
        for input in inputs {
            rows.push([input.map_or(Value::Null, Value::Int)]).unwrap();
        }
        let result = Expression::plan(text, &columns()).unwrap().evaluate(&rows.finish().unwrap()).unwrap();
        let view = ColumnView::new(&result.values).unwrap();
        let values = (0..inputs.len()).map(|row| view.get(row).into_owned()).collect();
        (values, result.failures.iter().map(|failure| failure.row).collect())
    }

    #[test]
    fn a_failing_row_fails_alone() {
        let (values, failed) = evaluate("10 / \"order\"", &[Some(5), Some(0), None, Some(2), Some(0)]);
        assert_eq!(values, [Value::Int(2), Value::Null, Value::Null, Value::Int(5), Value::Null]);
        assert_eq!(failed, [1, 4]);
    }

    #[test]
    fn overflow_and_infinity_are_failures() {
        assert_eq!(evaluate("\"order\" * 2", &[Some(i64::MAX), Some(1)]).1, [0]);
        assert_eq!(evaluate("1.0 / \"order\"", &[Some(1), Some(0)]).1, [1]);
        assert_eq!(evaluate("to_timestamp_seconds(\"order\")", &[Some(0), Some(1 << 40)]).1, [1]);
    }

    #[test]
    fn functions_that_need_rewriting_work() {
        assert_eq!(evaluate("COALESCE(\"order\", 7)", &[None, Some(1)]).0, [Value::Int(7), Value::Int(1)]);
        assert_eq!(evaluate("upper('a')", &[None]).0, ["A".into()]);
    }

    #[test]
    fn a_fraction_beside_a_decimal_column_is_exact() {
        let columns = [Column::optional("price", Type::Decimal { precision: 10, scale: 2 })];
        let mut rows = RowsBuilder::new(&columns);
        rows.push([Value::Decimal(145)]).unwrap();
        let rows = rows.finish().unwrap();
        for (text, expected) in
            [("round(price * 1.5, 2)", "2.18"), ("price * .1 = 0.145", "true"), ("-0.5 * price", "-0.725")]
        {
            let values = Expression::plan(text, &columns).unwrap().evaluate(&rows).unwrap().values;
            assert_eq!(arrow::util::display::array_value_to_string(&values, 0).unwrap(), expected);
        }
        assert_eq!(evaluate("\"order\" * 1.0 / 4", &[Some(1)]).0, [Value::Float(0.25)]);
    }

    /// A data folder would not open if one of these changed.
    #[test]
    fn a_stored_number_keeps_its_released_type() {
        let decimal = |precision, scale| Type::Decimal { precision, scale };
        let columns = [("price", decimal(10, 2)), ("rate", decimal(38, 18)), ("f", Type::Float), ("l", Type::List)];
        let columns = columns.map(|(name, ty)| Column::optional(name, ty));
        for (text, expected) in [
            ("price * 1.10", decimal(14, 4)),
            ("price / 1.1", decimal(15, 6)),
            ("CASE WHEN price > 1 THEN 0.5 ELSE 1.5 END", decimal(2, 1)),
            ("CASE WHEN f > 1 THEN price * 1.1 END", Type::Float),
            ("coalesce(f, price)", decimal(30, 15)),
            ("cardinality(l) + 1", decimal(21, 0)),
            ("rate * 0.123456789", decimal(38, 27)),
        ] {
            assert_eq!(Expression::plan(text, &columns).unwrap().ty(), expected, "{text}");
        }
    }

    #[test]
    fn countries_are_named_by_any_of_their_codes() {
        for code in ["'NA'", "' nam'", "'516'", "516"] {
            assert_eq!(evaluate(&format!("country_name({code})"), &[None]).0, ["Namibia".into()]);
        }
        let (names, failed) = evaluate("country_name(\"order\")", &[Some(4), Some(-1), None]);
        assert_eq!((names, failed), (vec!["Afghanistan".into(), Value::Null, Value::Null], vec![]));
    }

    /// The scores are those of VADER's own implementation in Python.
    #[test]
    fn sentiment_is_vaders_compound_score() {
        for (text, score) in [
            ("'A wonderful film, I LOVED it!'", Value::Float(0.8633)),
            ("'The plot was not good.'", Value::Float(-0.3412)),
            ("''", Value::Float(0.0)),
            ("NULL", Value::Null),
        ] {
            assert_eq!(evaluate(&format!("sentiment({text})"), &[None]).0, [score], "{text}");
        }
    }

    #[test]
    fn mistakes_are_found_when_planning() {
        let error = |text| Expression::plan(text, &columns()).unwrap_err();
        assert!(matches!(error("total + 1"), PlanError::UnknownColumn { name, .. } if name == "total"));
        assert!(matches!(error("now()"), PlanError::Volatile(_)));
        assert!(matches!(error("1 AS two"), PlanError::Trailing(_)));
        assert!(matches!(error("sum(1)"), PlanError::MisplacedAggregate));
        assert!(matches!(error("interval '1 day'"), PlanError::ResultType(_)));
    }
}
