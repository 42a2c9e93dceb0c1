//! `+`, `-`, `*`, `/` and `%` on numbers. DataFusion's integers wrap around, and its wide decimals overflow on the way
//! to results that fit.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array};
use arrow::compute::kernels::numeric;
use arrow::compute::try_binary;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION as MAX_DIGITS, DataType, Decimal128Type, DecimalType, i256};
use arrow::error::ArrowError;
use datafusion::common::utils::take_function_args;
use datafusion::common::{DFSchema, DataFusionError, Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::{BinaryExpr, ColumnarValue, Expr, ExprSchemable, Operator, lit};
use datafusion::physical_expr_common::datum;

use super::operands::{self, Role};
use super::{Kernel, coerce, convert, time};
use crate::type_name;

/// A decimal has at most 38 digits. If a result's scale would leave fewer than this before the point, and it needs more
/// than are left, its scale becomes [`REDUCED_SCALE`].
const MIN_WHOLE_DIGITS: i16 = 12;
const CHECKED_NAME_PREFIX: &str = "checked ";
const REDUCED_SCALE: i16 = 18;
/// How many more digits after the point a quotient has than its dividend.
const EXTRA_QUOTIENT_SCALE: i16 = 4;
/// The least scale of a quotient in which a literal like `100.0` takes part.
const PRECISE_QUOTIENT_SCALE: i16 = 16;

/// A decimal type's digits before and after the point.
#[derive(Clone, Copy)]
struct Digits {
    whole: i16,
    scale: i16,
}

/// Turns an integer literal beyond `i64::MAX`, which DataFusion makes unsigned, into a decimal.
pub(super) fn signed_literal(literal: Expr) -> Expr {
    match literal {
        Expr::Literal(ScalarValue::UInt64(Some(large)), _) if i64::try_from(large).is_err() => {
            lit(ScalarValue::Decimal128(Some(large.into()), 20, 0))
        }
        other => other,
    }
}

pub(super) fn bind(binary: BinaryExpr, schema: &DFSchema) -> Result<Expr> {
    bind_with(binary, 0, schema)
}

pub(super) fn product(factors: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
    let [left, right] = take_function_args("*", factors)?;
    bind(BinaryExpr::new(left.into(), Operator::Multiply, right.into()), schema)
}

pub(super) fn precise_quotient(operands: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
    let [left, right] = take_function_args("/", operands)?;
    bind_with(BinaryExpr::new(left.into(), Operator::Divide, right.into()), PRECISE_QUOTIENT_SCALE, schema)
}

fn bind_with(binary: BinaryExpr, min_quotient_scale: i16, schema: &DFSchema) -> Result<Expr> {
    let types = [binary.left.get_type(schema)?, binary.right.get_type(schema)?];
    if types.iter().any(DataType::is_temporal) {
        return time::arithmetic(binary, &types, schema);
    }
    let mut node = Expr::BinaryExpr(binary);
    if let Some(common) = operands::common_type(&types) {
        node = operands::change(node, Role::Value, |operand| convert(operand, &common, schema))?;
    } else if types.iter().any(DataType::is_unsigned_integer) {
        node = operands::change(node, Role::Value, |operand| operands::signed(operand, schema))?;
    }
    // DataFusion cannot even type a product of more than 38 digits after the point.
    let node = if types.iter().all(DataType::is_decimal) { node } else { coerce(node, schema)? };
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = node else { return Ok(node) };
    let types = [left.get_type(schema)?, right.get_type(schema)?];
    let kernel = match (op, types.each_ref().map(Digits::of)) {
        (Operator::Multiply, [Some(left), Some(right)]) => wide_product(left, right),
        (Operator::Divide, [Some(left), Some(right)]) => Some(quotient(left, right, min_quotient_scale)),
        _ if types[0].is_integer() && types[0] == types[1] => return Ok(checked(*left, op, *right, &types[0])),
        _ => None,
    };
    Ok(match kernel {
        Some(kernel) => kernel.for_operators(&[op]).call(vec![*left, *right]),
        None => Expr::BinaryExpr(BinaryExpr { left, op, right }),
    })
}

pub(super) fn negate(operand: Expr, schema: &DFSchema) -> Result<Expr> {
    let integer = operand.get_type(schema)?;
    if !integer.is_integer() {
        return Ok(-operand);
    }
    let negate = |values: &[ArrayRef]| numeric::neg(&values[0]).map_err(|_| overflow("-", values[0].data_type()));
    Ok(Kernel::on_arrays("negate", integer, negate).call(vec![operand]))
}

/// Integer arithmetic that fails on overflow. If `left` is such a call already, it is extended: `a * 2 + b - c` becomes
/// one call that works from left to right, because DataFusion takes cubic time to type nested calls.
fn checked(left: Expr, operator: Operator, right: Expr, integer: &DataType) -> Expr {
    let (mut operators, mut operands) = match (chained_operators(&left), left) {
        (Some(operators), Expr::ScalarFunction(call)) => (operators, call.args),
        (_, first) => (Vec::new(), vec![first]),
    };
    operators.push(operator);
    operands.push(right);
    let name = operators.iter().fold(CHECKED_NAME_PREFIX.to_owned(), |name, operator| name + &operator.to_string());
    let steps = operators.clone();
    let compute = move |operands: &[ColumnarValue]| {
        steps
            .iter()
            .zip(&operands[1..])
            .try_fold(operands[0].clone(), |left, (step, right)| checked_step(&left, *step, right))
    };
    Kernel::new(name, integer.clone(), compute).for_operators(&operators).call(operands)
}

fn chained_operators(expr: &Expr) -> Option<Vec<Operator>> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let kernel = call.func.inner().downcast_ref::<Kernel>()?;
    call.name().starts_with(CHECKED_NAME_PREFIX).then(|| kernel.operators.clone())
}

fn checked_step(left: &ColumnarValue, operator: Operator, right: &ColumnarValue) -> Result<ColumnarValue> {
    let kernel = match operator {
        Operator::Plus => numeric::add,
        Operator::Minus => numeric::sub,
        Operator::Multiply => numeric::mul,
        Operator::Divide => numeric::div,
        _ => numeric::rem,
    };
    datum::apply(left, right, kernel).map_err(|error| match &error {
        DataFusionError::ArrowError(cause, _) if matches!(**cause, ArrowError::ArithmeticOverflow(_)) => {
            overflow(operator, &left.data_type())
        }
        _ => error,
    })
}

fn overflow(operator: impl std::fmt::Display, result: &DataType) -> DataFusionError {
    let (limit, wider) = match result {
        DataType::Int64 => ("64 bits".to_owned(), "DECIMAL(38, 0) or DOUBLE"),
        DataType::Decimal128(..) => (type_name(result), "a DECIMAL with fewer digits after the point, or DOUBLE"),
        _ => ("its small integer type".to_owned(), "BIGINT"),
    };
    exec_datafusion_err!("a result of `{operator}` does not fit in {limit}; cast both sides to {wider}")
}

impl Digits {
    fn of(data_type: &DataType) -> Option<Self> {
        let &DataType::Decimal128(precision, scale) = data_type else { return None };
        Some(Self { whole: i16::from(precision) - i16::from(scale), scale: scale.into() })
    }

    /// Reduces the digits to what a decimal can hold.
    fn limited(self) -> Self {
        let room = i16::from(MAX_DIGITS) - self.scale;
        let scale = if room < self.whole.min(MIN_WHOLE_DIGITS) { REDUCED_SCALE } else { self.scale };
        Self { whole: self.whole.min(i16::from(MAX_DIGITS) - scale), scale }
    }

    fn data_type(self) -> DataType {
        DataType::Decimal128((self.whole + self.scale) as u8, self.scale as i8)
    }
}

/// A product rounded to a smaller scale. `None` where DataFusion's own product keeps enough digits before the point.
fn wide_product(left: Digits, right: Digits) -> Option<Kernel> {
    let full = Digits { whole: left.whole + right.whole + 1, scale: left.scale + right.scale };
    let result = full.limited();
    let divisor = power_of_ten(full.scale - result.scale).filter(|divisor| *divisor > i256::ONE)?;
    let half = divisor / i256::from_i128(2);
    Some(decimal_kernel(Operator::Multiply, result, move |left, right| {
        let product = i256::from_i128(left).checked_mul(i256::from_i128(right))?;
        let away_from_zero = if product.is_negative() { product - half } else { product + half };
        (away_from_zero / divisor).to_i128()
    }))
}

/// The quotient is truncated, not rounded, so that rounding it afterwards gives the right digit.
fn quotient(left: Digits, right: Digits, min_scale: i16) -> Kernel {
    let scale = (left.scale + EXTRA_QUOTIENT_SCALE).max(min_scale);
    let result = Digits { whole: left.whole + right.scale, scale }.limited();
    let shift = result.scale - left.scale + right.scale;
    let dividend_factor = power_of_ten(shift.max(0));
    let divisor_factor = power_of_ten(-shift.min(0));
    let narrow_factor = if shift >= 0 { dividend_factor.and_then(i256::to_i128) } else { None };
    decimal_kernel(Operator::Divide, result, move |left, right| {
        match narrow_factor.and_then(|factor| left.checked_mul(factor)) {
            Some(dividend) => dividend.checked_div(right),
            None => i256::from_i128(left)
                .checked_mul(dividend_factor?)?
                .checked_div(i256::from_i128(right).checked_mul(divisor_factor?)?)?
                .to_i128(),
        }
    })
}

/// `compute` works on unscaled values, and gives `None` for a result that is too large.
fn decimal_kernel(
    operator: Operator,
    result: Digits,
    compute: impl Fn(i128, i128) -> Option<i128> + Send + Sync + 'static,
) -> Kernel {
    let fits =
        move |value: &i128| Decimal128Type::is_valid_decimal_precision(*value, (result.whole + result.scale) as u8);
    Kernel::on_arrays(format!("decimal {operator}"), result.data_type(), move |sides| {
        let left = sides[0].as_primitive::<Decimal128Type>();
        let right = sides[1].as_primitive::<Decimal128Type>();
        let values: Result<Decimal128Array, _> =
            try_binary(left, right, |left, right| match compute(left, right).filter(fits) {
                Some(value) => Ok(value),
                None if right == 0 => Err(ArrowError::DivideByZero),
                None => Err(overflow(operator, &result.data_type()).into()),
            });
        Ok(Arc::new(values?.with_data_type(result.data_type())))
    })
}

fn power_of_ten(exponent: i16) -> Option<i256> {
    i256::from_i128(10).checked_pow(exponent.try_into().ok()?)
}
