//! Finds the operands of an expression that must have one type, such as the sides of `=` or the results of a CASE, and
//! casts them to that type.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator};

use super::time::{instant_type, local_type};
use super::{convert, interval};

const CHOICE_FUNCTIONS: [&str; 6] = ["coalesce", "nullif", "greatest", "least", "nvl", "ifnull"];
pub(super) const ROUNDING_FUNCTIONS: [&str; 4] = ["round", "trunc", "floor", "ceil"];

/// In `CASE x WHEN 1 THEN a ELSE b END`, `x` and `1` are `Compared`, and `a` and `b` are each a `Value`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// The operand is compared with the others of this role.
    Compared,
    /// The operand passes its type on to the node's result.
    Value,
}

/// Returns a function from the index of a node's child to that child's role.
fn child_roles(node: &Expr) -> Box<dyn Fn(usize) -> Option<Role>> {
    let all = |role: Role| -> Box<dyn Fn(usize) -> Option<Role>> { Box::new(move |_| Some(role)) };
    match node {
        Expr::BinaryExpr(binary) if binary.op.is_numerical_operators() => all(Role::Value),
        Expr::BinaryExpr(binary) if is_comparison(binary.op) => all(Role::Compared),
        Expr::Between(_) | Expr::InList(_) => all(Role::Compared),
        Expr::Negative(_) | Expr::Alias(_) => all(Role::Value),
        Expr::ScalarFunction(call) if CHOICE_FUNCTIONS.contains(&call.name()) || call.name() == "abs" => {
            all(Role::Value)
        }
        Expr::ScalarFunction(call) if ROUNDING_FUNCTIONS.contains(&call.name()) => {
            Box::new(|child| (child == 0).then_some(Role::Value))
        }
        // The children are the subject if there is one, each WHEN with its THEN, and the ELSE.
        Expr::Case(case) => {
            let has_subject = case.expr.is_some();
            let branches = case.when_then_expr.len();
            Box::new(move |child| match child.checked_sub(has_subject.into()) {
                Some(index) if index % 2 == 1 || index == 2 * branches => Some(Role::Value),
                _ => has_subject.then_some(Role::Compared),
            })
        }
        _ => Box::new(|_| None),
    }
}

fn is_comparison(operator: Operator) -> bool {
    use Operator::*;
    matches!(operator, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

/// Returns the result of `visit` for each operand with the wanted role.
pub(super) fn inspect<T>(node: &Expr, wanted: Role, mut visit: impl FnMut(&Expr) -> Result<T>) -> Result<Vec<T>> {
    let role_of = child_roles(node);
    let mut indices = 0..;
    let mut results = Vec::new();
    node.apply_children(|child| {
        if indices.next().and_then(&role_of) == Some(wanted) {
            results.push(visit(child)?);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(results)
}

/// Applies `change` to each operand with the wanted role.
pub(super) fn change(node: Expr, wanted: Role, mut change: impl FnMut(Expr) -> Result<Expr>) -> Result<Expr> {
    let role_of = child_roles(&node);
    let mut indices = 0..;
    let changed = node.map_children(|child| match indices.next().and_then(&role_of) {
        Some(role) if role == wanted => change(child).map(Transformed::yes),
        _ => Ok(Transformed::no(child)),
    });
    Ok(changed?.data)
}

/// Casts the node's operands of each [`Role`] to a common type, where DataFusion's own choice would be wrong.
pub(super) fn unify(mut node: Expr, schema: &DFSchema) -> Result<Expr> {
    for role in [Role::Compared, Role::Value] {
        let types = inspect(&node, role, |operand| operand.get_type(schema))?;
        let are_spans = types.iter().any(interval::is_span)
            && types.iter().all(|data_type| interval::is_span(data_type) || data_type.is_null());
        let has_unsigned = types.contains(&DataType::UInt64) && types.iter().any(DataType::is_signed_integer);
        node = match common_type(&types) {
            Some(common) => change(node, role, |operand| convert(operand, &common, schema))?,
            None if are_spans && role == Role::Compared => change(node, role, |span| Ok(interval::length(span)))?,
            None if are_spans && types.iter().any(|data_type| *data_type != types[0]) => {
                change(node, role, |span| Ok(interval::as_interval(span)))?
            }
            None if has_unsigned && role == Role::Value => change(node, role, |operand| signed(operand, schema))?,
            None => node,
        };
    }
    Ok(node)
}

/// The type that all operands are cast to, or `None` where DataFusion's own choice is right. A float and a decimal give
/// a float, where DataFusion would choose a decimal. A timestamp and another kind of time give a timestamp in
/// microseconds, where it would choose nanoseconds.
pub(super) fn common_type(types: &[DataType]) -> Option<DataType> {
    if types.iter().any(DataType::is_floating) && types.iter().any(DataType::is_decimal) {
        return Some(DataType::Float64);
    }
    let can_be_a_time = |data_type: &DataType| {
        matches!(data_type, DataType::Timestamp(..) | DataType::Date32 | DataType::Null) || data_type.is_string()
    };
    if !types.iter().all(can_be_a_time) || types.iter().all(|data_type| *data_type == types[0]) {
        return None;
    }
    let has_timestamp = |is_zoned: bool| {
        types.iter().any(|data_type| matches!(data_type, DataType::Timestamp(_, zone) if zone.is_some() == is_zoned))
    };
    if has_timestamp(true) { Some(instant_type()) } else { has_timestamp(false).then(local_type) }
}

/// Casts an unsigned integer to a signed one.
/// DataFusion's ranks are unsigned, and beside a signed number both would become decimals.
pub(super) fn signed(operand: Expr, schema: &DFSchema) -> Result<Expr> {
    if operand.get_type(schema)?.is_unsigned_integer() {
        convert(operand, &DataType::Int64, schema)
    } else {
        Ok(operand)
    }
}
