//! Decides whether a *fraction*, a literal with a point such as `1.1`, is computed exactly, as a decimal, or as a
//! float.
//!
//! In Postgres it is always exact. In DataFusion it is a float, which can take `price * 1.1` off by a cent. Here:
//!
//! - With a float column, it is a float.
//! - Otherwise, with a decimal, as in `price * 1.1`, it is exact.
//! - With only integers and other fractions, it is a float, so that `n * 1.0 / 3` is not cut off. But it is exact where
//!   the last digit decides, in a comparison, a rounding or a cast, unless there is a division. So `0.1 + 0.2 = 0.3` is
//!   true.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_datafusion_err};
use datafusion::logical_expr::expr::{Cast, ScalarFunction, TryCast};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, ScalarUDF, lit};

use super::kernel::Marker;
use super::operands::{self, ROUNDING_FUNCTIONS, Role};
use super::planning::WIDE_PRODUCT;

/// The [`Marker`] that holds, as text, a literal that has more digits than a float.
pub(crate) const LONG_FRACTION: &str = "long_fraction";
/// The [`Marker`] around a value that is computed exactly, but has the type of a float unless it turns out to meet a
/// decimal.
pub(super) const AS_FLOAT: &str = "as_float";
/// The [`Marker`] for a division of decimals in which a fraction takes part, such as `100.0 * sold / stock`.
pub(super) const PRECISE_QUOTIENT: &str = "precise_quotient";

/// What a number is computed from.
#[derive(Clone, Copy, Default)]
struct Origin {
    has_decimal: bool,
    /// Also set for any other operand that is inexact or not a number.
    has_float: bool,
    has_fraction: bool,
    has_division: bool,
}

impl Origin {
    fn of(expr: &Expr, schema: &DFSchema) -> Result<Self> {
        let name = if let Expr::ScalarFunction(call) = expr { call.name() } else { "" };
        if is_fraction(expr) {
            return Ok(Self { has_fraction: true, ..Self::default() });
        }
        // Casts of literals are folded only later, so a decimal literal was a fraction.
        if name == PRECISE_QUOTIENT || matches!(expr, Expr::Literal(ScalarValue::Decimal128(..), _)) {
            return Ok(Self { has_decimal: true, has_fraction: true, ..Self::default() });
        }
        if let Some(operands) = Self::of_operands(expr, Role::Value, schema)? {
            return Ok(Self { has_division: operands.has_division || is_division(expr), ..operands });
        }
        let data_type = if name == WIDE_PRODUCT { DataType::Decimal128(38, 18) } else { expr.get_type(schema)? };
        let is_exact = data_type.is_decimal() || data_type.is_integer() || data_type.is_null();
        Ok(Self { has_decimal: data_type.is_decimal(), has_float: !is_exact, ..Self::default() })
    }

    /// `None` if the node has no such operands.
    fn of_operands(node: &Expr, role: Role, schema: &DFSchema) -> Result<Option<Self>> {
        let either = |one: Self, other: Self| Self {
            has_decimal: one.has_decimal || other.has_decimal,
            has_float: one.has_float || other.has_float,
            has_fraction: one.has_fraction || other.has_fraction,
            has_division: one.has_division || other.has_division,
        };
        Ok(operands::inspect(node, role, |operand| Self::of(operand, schema))?.into_iter().reduce(either))
    }

    fn meets_a_decimal(self) -> bool {
        self.has_fraction && self.has_decimal && !self.has_float
    }

    /// Whether to use decimals in a comparison, a rounding or a cast. A division without a decimal stays a float: its
    /// quotient can have infinitely many digits, so a decimal would not be exact either.
    fn can_be_exact(self) -> bool {
        self.meets_a_decimal() || (self.has_fraction && !self.has_float && !self.has_division)
    }
}

pub(super) fn long_fraction_marker() -> ScalarUDF {
    Marker::function(LONG_FRACTION, 1, |_| DataType::Float64)
}

pub(super) fn as_float(decimal: Expr) -> Expr {
    Marker::function(AS_FLOAT, 1, |_| DataType::Float64).call(vec![decimal])
}

fn is_fraction(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.name() == AS_FLOAT) || literal_as_decimal(expr).is_some()
}

/// Turns the fractions that are to be exact into decimals, and leaves the others floats.
pub(super) fn settle_fractions(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    if !expr.exists(|node| Ok(is_fraction(node)))? {
        return Ok(expr);
    }
    Ok(expr.transform_up(|node| settle_node(node, schema).map(Transformed::yes))?.data)
}

fn settle_node(mut node: Expr, schema: &DFSchema) -> Result<Expr> {
    let make_exact = |operand| with_decimals(operand, schema);
    if let Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field }) = &mut node {
        let is_to_exact_type = field.data_type().is_integer() || field.data_type().is_decimal();
        if is_to_exact_type && Origin::of(expr, schema)?.can_be_exact() {
            **expr = make_exact(std::mem::take(expr))?;
        }
        return Ok(node);
    }
    if Origin::of_operands(&node, Role::Compared, schema)?.is_some_and(Origin::can_be_exact) {
        node = operands::change(node, Role::Compared, make_exact)?;
    }
    let is_rounding = matches!(&node, Expr::ScalarFunction(call) if ROUNDING_FUNCTIONS.contains(&call.name()));
    match Origin::of_operands(&node, Role::Value, schema)? {
        Some(origin) if origin.meets_a_decimal() => make_exact(node),
        Some(origin) if is_rounding && origin.can_be_exact() => Ok(as_float(make_exact(node)?)),
        _ => Ok(node),
    }
}

/// Rewrites a number that has no float in it so that it is computed with decimals.
fn with_decimals(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    if let Some(decimal) = literal_as_decimal(&expr) {
        return Ok(decimal);
    }
    let is_precise_quotient = is_division(&expr) && Origin::of(&expr, schema)?.has_fraction;
    Ok(match operands::change(expr, Role::Value, |operand| with_decimals(operand, schema))? {
        Expr::ScalarFunction(mut call) if call.name() == AS_FLOAT => call.args.remove(0),
        Expr::BinaryExpr(division) if is_precise_quotient => {
            Marker::function(PRECISE_QUOTIENT, 2, |_| DataType::Decimal128(38, 16))
                .call(vec![*division.left, *division.right])
        }
        other => other,
    })
}

fn is_division(expr: &Expr) -> bool {
    matches!(expr, Expr::BinaryExpr(binary) if binary.op == Operator::Divide)
}

/// A fractional literal as a decimal. `None` for any other expression, or if there are too many digits.
pub(super) fn literal_as_decimal(expr: &Expr) -> Option<Expr> {
    let digits = match expr {
        // These are the digits that were written, except for trailing zeros.
        Expr::Literal(ScalarValue::Float64(Some(float)), _) if float.is_finite() => float.to_string(),
        Expr::ScalarFunction(call) if call.name() == LONG_FRACTION => long_digits(call)?.to_owned(),
        _ => return None,
    };
    let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, "0"));
    let precision = whole.trim_start_matches('-').len() + fraction.len();
    let precision = u8::try_from(precision).ok().filter(|precision| *precision <= DECIMAL128_MAX_PRECISION)?;
    let unscaled = format!("{whole}{fraction}").parse().ok()?;
    Some(lit(ScalarValue::Decimal128(Some(unscaled), precision, fraction.len() as i8)))
}

pub(super) fn long_fraction_as_float(call: &ScalarFunction) -> Result<Expr> {
    let float = long_digits(call).and_then(|digits| digits.parse::<f64>().ok());
    float.map(lit).ok_or_else(|| plan_datafusion_err!("there is no function `{LONG_FRACTION}`"))
}

fn long_digits(call: &ScalarFunction) -> Option<&str> {
    call.args.first()?.as_literal()?.try_as_str()?
}
