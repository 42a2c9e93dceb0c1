//! Plans the types and operators that cannot wait for [`bind`](super::bind), because DataFusion's planner would
//! already refuse them or give them a wrong type.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_SCALE, DataType, Field, FieldRef};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr, TypePlanner};
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, TimezoneInfo};

use super::interval;
use super::kernel::Marker;
use super::time::{instant_type, local_type};

/// The [`Marker`] for a product of decimals with over 38 digits after the point, which DataFusion's planner refuses.
pub(super) const WIDE_PRODUCT: &str = "wide_product";

#[derive(Debug)]
pub(crate) struct PostgresPlanner;

impl TypePlanner for PostgresPlanner {
    /// DataFusion's timestamps count nanoseconds, and so end in 2262. Its `FLOAT` has only 32 bits.
    fn plan_type_field(&self, written: &ast::DataType) -> Result<Option<FieldRef>> {
        let data_type = match written {
            ast::DataType::Timestamp(None | Some(6), TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) => instant_type(),
            ast::DataType::Timestamp(None | Some(6), _) => local_type(),
            ast::DataType::Float(ast::ExactNumberInfo::None) => DataType::Float64,
            _ => return Ok(None),
        };
        Ok(Some(Arc::new(Field::new("", data_type, true))))
    }
}

impl ExprPlanner for PostgresPlanner {
    fn plan_binary_op(&self, expr: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let type_of = |side: &Expr| side.get_type(schema).unwrap_or(DataType::Null);
        let RawBinaryExpr { op, mut left, mut right } = expr;
        match op {
            // A date beside a span that may have hours is cast to a timestamp, because DataFusion would drop the hours.
            BinaryOperator::Plus | BinaryOperator::Minus => match type_of(&right) {
                span if interval::may_have_hours(&right, &span) && type_of(&left) == DataType::Date32 => {
                    left = cast(left, local_type());
                }
                DataType::Date32 if interval::may_have_hours(&left, &type_of(&left)) => {
                    right = cast(right, local_type())
                }
                _ => {}
            },
            BinaryOperator::Multiply | BinaryOperator::Divide => match (type_of(&left), type_of(&right)) {
                (span, number) if interval::is_span(&span) && number.is_numeric() => {
                    return Ok(PlannerResult::Planned(interval::scale(left, right, op == BinaryOperator::Divide)));
                }
                (number, span) if interval::is_span(&span) && number.is_numeric() && op == BinaryOperator::Multiply => {
                    return Ok(PlannerResult::Planned(interval::scale(right, left, false)));
                }
                (DataType::Decimal128(_, left_scale), DataType::Decimal128(_, right_scale))
                    if op == BinaryOperator::Multiply && left_scale + right_scale > DECIMAL128_MAX_SCALE =>
                {
                    let product = Marker::function(WIDE_PRODUCT, 2, |_| DataType::Decimal128(38, 18));
                    return Ok(PlannerResult::Planned(product.call(vec![left, right])));
                }
                _ => {}
            },
            _ => {}
        }
        Ok(PlannerResult::Original(RawBinaryExpr { op, left, right }))
    }
}
