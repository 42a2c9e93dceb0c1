//! Casts a numeric expression to the type in which a stream or a window stores it.
//!
//! A model's table follows its query, but a stored column cannot change its type. So an expression is computed as in any
//! query, and its result is then cast to its *released type*, the one that released versions of Tidemark have stored.
//! That is DataFusion's own type for it, with every fraction taken as a decimal if the expression reads a decimal
//! column and no float column.

use std::ops::ControlFlow;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::{DFSchema, Result};
use datafusion::functions::expr_fn::trunc;
use datafusion::logical_expr::{Expr, ExprSchemable, lit};
use datafusion::sql::sqlparser::ast;
use tidemark_types::{Column, Type};

use crate::plan::{logical, simplifier};
use crate::semantics::convert;
use crate::syntax::parse_expression;

/// A type with fewer digits before the point overflows on ordinary values.
const MIN_STORED_WHOLE_DIGITS: i16 = 6;

/// Casts `bound`, the planned form of `written`, to its stored type. `columns` are the columns that it reads.
pub(crate) fn cast(bound: Expr, written: ast::Expr, columns: &[Column], schema: &DFSchema) -> Result<Expr> {
    let computed = bound.get_type(schema)?;
    if !computed.is_numeric() {
        return Ok(bound);
    }
    let Some(stored) = released_type(written, columns, schema).filter(DataType::is_numeric) else { return Ok(bound) };
    match (&computed, &stored) {
        // The one exception: the released type has too few whole digits. For example, the product of
        // two `decimal(38,18)` could not reach 100.
        (_, &DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale))
            if i16::from(DECIMAL128_MAX_PRECISION) - i16::from(scale) < MIN_STORED_WHOLE_DIGITS =>
        {
            Ok(bound)
        }
        // A quotient is truncated, not rounded.
        (DataType::Decimal128(_, computed_scale), &DataType::Decimal128(_, scale)) if *computed_scale > scale => {
            convert(trunc(vec![bound, lit(i64::from(scale))]), &stored, schema)
        }
        _ => convert(bound, &stored, schema),
    }
}

/// Returns the type in which released versions of Tidemark store the expression.
fn released_type(mut written: ast::Expr, columns: &[Column], schema: &DFSchema) -> Option<DataType> {
    let reads = |is_wanted: fn(Type) -> bool| columns.iter().any(|column| is_wanted(column.ty));
    let reads_decimal = reads(|ty| matches!(ty, Type::Decimal { .. }));
    let reads_float = reads(|ty| ty == Type::Float);
    if reads_decimal && !reads_float {
        let _ = ast::visit_expressions_mut(&mut written, fraction_as_decimal);
    }
    let simplifier = simplifier(schema);
    let coerced = simplifier.coerce(logical(written, schema).ok()?, schema).ok()?;
    simplifier.simplify(coerced).ok()?.get_type(schema).ok()
}

fn fraction_as_decimal(node: &mut ast::Expr) -> ControlFlow<()> {
    if let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) = node
        && let Some((whole, fraction)) = digits.split_once('.')
        && !digits.contains(['e', 'E'])
    {
        let cast = format!("CAST('{digits}' AS DECIMAL({}, {}))", whole.len() + fraction.len(), fraction.len());
        if let Ok(exact) = parse_expression(&cast) {
            *node = exact.expr;
        }
    }
    ControlFlow::Continue(())
}
