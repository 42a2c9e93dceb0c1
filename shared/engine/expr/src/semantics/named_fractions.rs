//! A fraction that has been given a name, as in `WITH rates AS (VALUES (1.1))`, is as exact as one that is written in place.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, cast};

use super::exact::{as_float, literal_as_decimal};

/// A float gives back a literal of up to this many digits.
const FLOAT_DIGITS: u8 = 15;

/// The most digits that some literals have before the point, and after it.
#[derive(Clone, Copy, Default)]
struct Digits {
    whole: u8,
    scale: u8,
}

/// Marks the operands of arithmetic that are such fractions. `inputs` are those of the expression's node.
pub(super) fn mark(expr: Expr, inputs: &[&LogicalPlan]) -> Result<Expr> {
    let mark_operand = |operand: Expr| {
        let is_named = matches!(operand, Expr::Column(_) | Expr::ScalarSubquery(_));
        Ok(match of_expr(&operand, inputs).filter(|digits| is_named && digits.scale > 0) {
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

/// `None` unless all of its values are literals.
fn of_expr(expr: &Expr, inputs: &[&LogicalPlan]) -> Option<Digits> {
    match expr {
        Expr::Alias(alias) => of_expr(&alias.expr, inputs),
        Expr::Column(column) => of_input(column, inputs),
        Expr::ScalarSubquery(subquery) => of_column(&subquery.subquery, 0),
        Expr::Case(case) => {
            let results = case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr);
            widest(results.map(|result| of_expr(result, inputs)))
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

fn of_input(column: &Column, inputs: &[&LogicalPlan]) -> Option<Digits> {
    let (input, index) =
        inputs.iter().find_map(|input| Some((input, input.schema().maybe_index_of_column(column)?)))?;
    of_column(input, index)
}

fn of_column(plan: &LogicalPlan, index: usize) -> Option<Digits> {
    let (table, field) =
        plan.schema().iter().nth(index).filter(|(_, field)| *field.data_type() == DataType::Float64)?;
    let inputs = plan.inputs();
    match plan {
        LogicalPlan::Values(values) => widest(values.values.iter().map(|row| of_expr(&row[index], &[]))),
        LogicalPlan::Projection(projection) => of_expr(&projection.expr[index], &inputs),
        LogicalPlan::Union(_) | LogicalPlan::SubqueryAlias(_) => {
            widest(inputs.iter().map(|input| of_column(input, index)))
        }
        LogicalPlan::Join(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Aggregate(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => of_input(&Column::from((table, field)), &inputs),
        _ => None,
    }
}

fn widest(mut all: impl Iterator<Item = Option<Digits>>) -> Option<Digits> {
    all.try_fold(Digits::default(), |widest, digits| {
        Some(Digits { whole: widest.whole.max(digits?.whole), scale: widest.scale.max(digits?.scale) })
    })
}
