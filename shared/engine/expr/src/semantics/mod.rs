//! Gives each expression the meaning that it has in Postgres. To *bind* an expression is to settle its types, and to
//! replace the casts, operators and functions that DataFusion would compute differently. [`bind`] does it for a
//! stream's expressions, and [`PostgresSemantics`] calls that for every expression of a query.

mod arithmetic;
mod cast;
mod exact;
mod filter_pushdown;
mod grouping_sets;
mod interval;
mod join_keys;
mod kernel;
mod named_fractions;
mod operands;
mod plan;
mod planning;
mod sliding;
mod sum;
mod text;
mod time;
mod time_format;

use arrow::datatypes::DataType;
pub(crate) use cast::convert;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRewriter};
use datafusion::common::{DFSchema, Result};
use datafusion::functions::expr_fn::{coalesce, signum};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, ScalarUDF};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;
pub(crate) use exact::LONG_FRACTION;
pub(crate) use filter_pushdown::FilterPushdown;
pub(crate) use join_keys::NullSafeJoinKeys;
pub(crate) use kernel::Kernel;
use kernel::Marker;
use operands::Role;
pub(crate) use plan::PostgresSemantics;
pub(crate) use planning::PostgresPlanner;
pub(crate) use time::TIMEZONE;

/// A `coalesce` with a literal like `'2025-05-13'`, which DataFusion's planner refuses beside a date or a timestamp.
pub(crate) const COALESCE_DATES: &str = "coalesce_dates";
const SIGN: &str = "sign";

/// The functions that SQL can call, and that [`bind`] replaces.
pub(crate) fn functions() -> impl Iterator<Item = ScalarUDF> {
    let sign = Marker::function(SIGN, 1, |types| sign_type(&types[0]));
    [sign, Marker::variadic(COALESCE_DATES, first_time_type), time::timezone_marker(), exact::long_fraction_marker()]
        .into_iter()
}

/// Returns the expression with all its types resolved. Call it only once: binding the result again could change it.
pub(crate) fn bind(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let expr = exact::settle_fractions(expr, schema)?;
    Ok(expr.transform_up(|node| bind_node(node, schema).map(Transformed::yes))?.data)
}

/// Binds one node whose children are bound.
fn bind_node(node: Expr, schema: &DFSchema) -> Result<Expr> {
    let node = match node {
        Expr::Literal(..) => return Ok(arithmetic::signed_literal(node)),
        Expr::Column(_) | Expr::Alias(_) => return Ok(node),
        Expr::Cast(cast) => cast::bind(*cast.expr, cast.field.data_type(), false, schema)?,
        Expr::TryCast(cast) => cast::bind(*cast.expr, cast.field.data_type(), true, schema)?,
        Expr::SimilarTo(like) => text::similar_to(like),
        Expr::BinaryExpr(binary) if binary.op.is_numerical_operators() => arithmetic::bind(binary, schema)?,
        Expr::Negative(operand) => arithmetic::negate(*operand, schema)?,
        Expr::ScalarFunction(call) => bind_call(call, schema)?,
        Expr::AggregateFunction(_) | Expr::WindowFunction(_) => sum::bind(node, schema)?,
        Expr::InList(_) => {
            let unified = operands::unify(node, schema)?;
            operands::change(unified, Role::Compared, |operand| cast::unsigned_zero(operand, schema))?
        }
        other => operands::unify(other, schema)?,
    };
    time::in_microseconds(coerce(node, schema)?, schema)
}

fn bind_call(mut call: ScalarFunction, schema: &DFSchema) -> Result<Expr> {
    match call.name() {
        exact::LONG_FRACTION => exact::long_fraction_as_float(&call),
        exact::AS_FLOAT => convert(call.args.remove(0), &DataType::Float64, schema),
        exact::PRECISE_QUOTIENT => arithmetic::precise_quotient(call.args, schema),
        planning::WIDE_PRODUCT => arithmetic::product(call.args, schema),
        COALESCE_DATES => {
            let types = call.args.iter().map(|argument| argument.get_type(schema)).collect::<Result<Vec<_>>>()?;
            let common = operands::common_type(&types).unwrap_or_else(|| first_time_type(&types));
            let arguments = call.args.into_iter().map(|argument| convert(argument, &common, schema));
            Ok(coalesce(arguments.collect::<Result<_>>()?))
        }
        SIGN => {
            let result = sign_type(&call.args[0].get_type(schema)?);
            let number = convert(call.args.remove(0), &DataType::Float64, schema)?;
            convert(signum(number), &result, schema)
        }
        _ => operands::unify(time::bind_call(call, schema)?, schema),
    }
}

fn first_time_type(types: &[DataType]) -> DataType {
    types.iter().find(|data_type| data_type.is_temporal()).cloned().unwrap_or(DataType::Utf8)
}

fn sign_type(number: &DataType) -> DataType {
    if number.is_decimal() { DataType::Decimal128(1, 0) } else { DataType::Float64 }
}

/// Adds the casts that DataFusion's type coercion wants for this node's operands, without going further down.
fn coerce(node: Expr, schema: &DFSchema) -> Result<Expr> {
    let node = TypeCoercionRewriter::new(schema).f_up(node)?.data;
    // The type of `round(x, 2)` depends on its literal, which must not hide behind a cast until the optimiser folds it.
    let fold = |operand: Expr| match operand {
        Expr::Cast(cast) if cast.expr.as_literal().is_some() => convert(*cast.expr, cast.field.data_type(), schema),
        other => Ok(other),
    };
    Ok(node.map_children(|operand| fold(operand).map(Transformed::yes))?.data)
}
