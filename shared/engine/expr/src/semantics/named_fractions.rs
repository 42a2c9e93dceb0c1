//! Makes a literal like `1.1` as [exact](super::exact) when it comes through a column as when it is written in place.
//! In `WITH rates(rate) AS (VALUES (1.1)) SELECT price * rate …`, DataFusion makes `rate` a float. We trace the column
//! back through the plan, and if all its values are literals, cast it to a decimal that holds them.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, cast};

use super::exact::{as_float, literal_as_decimal};

/// A literal of up to this many digits survives a round trip through a float.
const FLOAT_DIGITS: u8 = 15;

/// The most digits that some literals have before the point, and after it.
#[derive(Clone, Copy, Default)]
struct Digits {
    whole: u8,
    scale: u8,
}

/// Wraps each operand of arithmetic that is such a column, or such a scalar subquery, so that it counts as a literal.
/// `inputs` are the inputs of the plan node that has the expression.
pub(super) fn mark_as_exact(expr: Expr, inputs: &[&LogicalPlan]) -> Result<Expr> {
    let mark_operand = |operand: Expr| {
        let is_named = matches!(operand, Expr::Column(_) | Expr::ScalarSubquery(_));
        Ok(match expr_digits(&operand, inputs).filter(|digits| is_named && digits.scale > 0) {
            Some(Digits { whole, scale }) if whole + scale <= DECIMAL128_MAX_PRECISION => {
                Transformed::yes(as_float(cast(operand, DataType::Decimal128(whole + scale, scale.cast_signed()))))
            }
            _ => Transformed::no(operand),
        })
    };
    let marked = expr.transform_up(|node| match &node {
        Expr::BinaryExpr(binary) if binary.op.is_numerical_operators() => node.map_children(mark_operand),
        _ => Ok(Transformed::no(node)),
    });
    Ok(marked?.data)
}

/// The digits that the expression's values need. `None` unless all of them are literals.
fn expr_digits(expr: &Expr, inputs: &[&LogicalPlan]) -> Option<Digits> {
    match expr {
        Expr::Alias(alias) => expr_digits(&alias.expr, inputs),
        Expr::Column(column) => input_digits(column, inputs),
        Expr::ScalarSubquery(subquery) => column_digits(&subquery.subquery, 0),
        Expr::Case(case) => {
            let results = case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr);
            widest(results.map(|result| expr_digits(result, inputs)))
        }
        Expr::Literal(value, _) if value.is_null() => Some(Digits::default()),
        _ => match literal_as_decimal(expr)? {
            Expr::Literal(ScalarValue::Decimal128(_, precision @ ..=FLOAT_DIGITS, scale), _) => {
                Some(Digits { whole: precision - scale.cast_unsigned(), scale: scale.cast_unsigned() })
            }
            _ => None,
        },
    }
}

fn input_digits(column: &Column, inputs: &[&LogicalPlan]) -> Option<Digits> {
    let (input, index) =
        inputs.iter().find_map(|input| Some((input, input.schema().maybe_index_of_column(column)?)))?;
    column_digits(input, index)
}

fn column_digits(plan: &LogicalPlan, index: usize) -> Option<Digits> {
    let (table, field) =
        plan.schema().iter().nth(index).filter(|(_, field)| *field.data_type() == DataType::Float64)?;
    let inputs = plan.inputs();
    match plan {
        LogicalPlan::Values(values) => widest(values.values.iter().map(|row| expr_digits(&row[index], &[]))),
        LogicalPlan::Projection(projection) => expr_digits(&projection.expr[index], &inputs),
        LogicalPlan::Union(_) | LogicalPlan::SubqueryAlias(_) => {
            widest(inputs.iter().map(|input| column_digits(input, index)))
        }
        LogicalPlan::Join(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Aggregate(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => input_digits(&Column::from((table, field)), &inputs),
        _ => None,
    }
}

fn widest(mut all: impl Iterator<Item = Option<Digits>>) -> Option<Digits> {
    all.try_fold(Digits::default(), |widest, digits| {
        Some(Digits { whole: widest.whole.max(digits?.whole), scale: widest.scale.max(digits?.scale) })
    })
}
