//! Keeps the integers of whole queries from wrapping around, as DataFusion's do. Names and types stay as they were.

mod arithmetic;
mod sum;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use arithmetic::Checked;
use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, LogicalPlan, ScalarUDF, WindowFunctionDefinition};
use datafusion::optimizer::AnalyzerRule;
use sum::WideSum;

/// It must follow type coercion, which gives both sides of an operator one type.
#[derive(Debug)]
pub(crate) struct FailOnOverflow;

impl AnalyzerRule for FailOnOverflow {
    fn name(&self) -> &str {
        "fail_on_overflow"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let guard_all = |node: LogicalPlan| {
            let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
            let guard_column = |column: Expr| {
                let name = names.save(&column);
                Ok(column.transform_up(|part| Ok(guarded(part, &schema)))?.update_data(|it| name.restore(it)))
            };
            node.map_expressions(|expr| match expr {
                Expr::GroupingSet(_) => expr.map_children(guard_column),
                _ => guard_column(expr),
            })
        };
        Ok(plan.transform_up_with_subqueries(guard_all)?.data)
    }
}

fn guarded(mut expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let integer = |side: &Expr| side.get_type(schema).ok().filter(DataType::is_integer);
    let (function, arguments) = match expr {
        Expr::BinaryExpr(binary) => {
            let shared = integer(&binary.left).filter(|ty| integer(&binary.right).as_ref() == Some(ty));
            return match shared.and_then(|ty| Checked::new(binary.op, ty)) {
                Some(checked) => Transformed::yes(ScalarUDF::from(checked).call(vec![*binary.left, *binary.right])),
                None => Transformed::no(Expr::BinaryExpr(binary)),
            };
        }
        Expr::AggregateFunction(ref mut call) => (&mut call.func, &call.params.args),
        // DataFusion can slide a distinct sum only in 64 bits.
        Expr::WindowFunction(ref mut call) if !call.params.distinct => match &mut call.fun {
            WindowFunctionDefinition::AggregateUDF(function) => (function, &call.params.args),
            WindowFunctionDefinition::WindowUDF(_) => return Transformed::no(expr),
        },
        _ => return Transformed::no(expr),
    };
    if function.name() != "sum" || arguments.first().and_then(integer) != Some(DataType::Int64) {
        return Transformed::no(expr);
    }
    *function = Arc::new(AggregateUDF::from(WideSum::default()));
    Transformed::yes(expr)
}
