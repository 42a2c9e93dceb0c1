//! `IS NOT DISTINCT FROM` as the key of a join. DataFusion has one setting for whether nulls match in all of a join's
//! keys. It would turn that on, and later add keys that were compared with a plain `=`, whose nulls would then match
//! too. So `a IS NOT DISTINCT FROM b` becomes `join_key(a) = join_key(b)`, where `join_key` encodes any value, even
//! null, as bytes.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::{conjunction, merge_schema, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, LogicalPlan, Operator};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::Kernel;
use super::cast::unsigned_zero;

/// This rule must run just before DataFusion's rule that finds a join's keys.
#[derive(Debug)]
pub(crate) struct NullSafeJoinKeys;

impl OptimizerRule for NullSafeJoinKeys {
    fn name(&self) -> &str {
        "null_safe_join_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Join(mut join) = plan else { return Ok(Transformed::no(plan)) };
        let Some(filter) = join.filter.take_if(|filter| split_conjunction(filter).into_iter().any(is_null_safe)) else {
            return Ok(Transformed::no(LogicalPlan::Join(join)));
        };
        let schema = merge_schema(&[&join.left, &join.right]);
        let key = |side: Box<Expr>| unsigned_zero(*side, &schema).map(encoded);
        let as_equality = |condition: Expr| match condition {
            Expr::BinaryExpr(sides) if sides.op == Operator::IsNotDistinctFrom => {
                Ok(key(sides.left)?.eq(key(sides.right)?))
            }
            other => Ok(other),
        };
        let conditions = split_conjunction_owned(filter).into_iter().map(as_equality);
        join.filter = conjunction(conditions.collect::<Result<Vec<_>>>()?);
        Ok(Transformed::yes(LogicalPlan::Join(join)))
    }
}

fn is_null_safe(condition: &Expr) -> bool {
    matches!(condition, Expr::BinaryExpr(sides) if sides.op == Operator::IsNotDistinctFrom)
}

fn encoded(value: Expr) -> Expr {
    let encode = |values: &[ArrayRef]| {
        let converter = RowConverter::new(vec![SortField::new(values[0].data_type().clone())])?;
        Ok(Arc::new(converter.convert_columns(values)?.try_into_binary()?) as _)
    };
    Kernel::on_arrays("join_key", DataType::Binary, encode).called_on_nulls().call(vec![value])
}
