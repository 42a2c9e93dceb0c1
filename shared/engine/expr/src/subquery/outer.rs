//! The rows that a subquery is evaluated for, and the joins that answer it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, Result, ScalarValue, exec_err, internal_err};
use datafusion::functions_aggregate::expr_fn::{count, first_value, max, min};
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::{Distinct, Expr, FetchType, LogicalPlan, Operator, Subquery, binary_expr, lit, when};

use super::domain::outer_references;
use super::joinable::{Joinable, Wanted};
use super::{filtered, joined, shared};
use crate::semantics::Kernel;

pub(super) struct Outer {
    /// The rows with a further column for each subquery so far.
    pub plan: LogicalPlan,
    /// The rows as they came.
    rows: LogicalPlan,
}

/// `value operator ANY (subquery)`, or with `is_negated` its opposite.
struct Any {
    value: Expr,
    operator: Operator,
    subquery: Subquery,
    is_negated: bool,
}

fn subquery_of(expr: &Expr) -> Option<&LogicalPlan> {
    let subquery = match expr {
        Expr::Exists(exists) => &exists.subquery,
        Expr::InSubquery(test) => &test.subquery,
        Expr::SetComparison(comparison) => &comparison.subquery,
        Expr::ScalarSubquery(subquery) => subquery,
        _ => return None,
    };
    Some(&subquery.subquery)
}

fn wanted_by(expr: &Expr) -> Wanted {
    match expr {
        Expr::Exists(_) => Wanted::AnyRow,
        Expr::ScalarSubquery(_) => Wanted::EveryRow,
        _ => Wanted::EveryValue,
    }
}

impl Outer {
    /// `exprs` are those whose subqueries will be answered.
    pub fn new(mut rows: LogicalPlan, exprs: &[Expr]) -> Result<Self> {
        let reads_rows_again = |node: &Expr| match subquery_of(node) {
            Some(subquery) => Joinable::needs_domain(subquery, wanted_by(node), rows.schema()),
            None => Ok(false),
        };
        if exprs.iter().map(|expr| expr.exists(reads_rows_again)).collect::<Result<Vec<_>>>()?.contains(&true) {
            rows = shared::repeatable(rows)?;
        }
        Ok(Self { plan: rows.clone(), rows })
    }

    /// Whether the node is a subquery that needs a column of these rows.
    pub fn is_needed_for(&self, node: &Expr) -> Result<bool> {
        let Some(subquery) = subquery_of(node) else { return Ok(false) };
        let mut columns = outer_references(subquery)?;
        node.apply_children(|operand| {
            columns.extend(operand.column_refs().into_iter().cloned());
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(columns.iter().any(|column| self.plan.schema().has_column(column)))
    }

    /// Drops the rows for which the condition is not true.
    pub fn keep_where(&mut self, condition: Expr) -> Result<()> {
        match condition {
            Expr::Exists(exists) => {
                let inner = self.joinable(exists.subquery, Wanted::AnyRow)?;
                self.join(
                    inner.plan,
                    if exists.negated { JoinType::LeftAnti } else { JoinType::LeftSemi },
                    inner.conditions,
                )
            }
            Expr::InSubquery(test) if !test.negated => {
                let value = self.replace_subqueries(*test.expr)?;
                let mut inner = self.joinable(test.subquery, Wanted::EveryValue)?;
                inner.conditions.push(value.eq(inner.value));
                self.join(inner.plan, JoinType::LeftSemi, inner.conditions)
            }
            other => {
                let condition = self.replace_subqueries(other)?;
                self.plan = filtered(std::mem::take(&mut self.plan), vec![condition])?;
                Ok(())
            }
        }
    }

    pub fn replace_subqueries(&mut self, expr: Expr) -> Result<Expr> {
        Ok(expr.transform_up(|node| self.replace_subquery(node).map(Transformed::yes))?.data)
    }

    /// Returns a node that is no subquery as it is.
    pub fn replace_subquery(&mut self, node: Expr) -> Result<Expr> {
        match node {
            Expr::Exists(exists) => {
                let inner = self.joinable(exists.subquery, Wanted::AnyRow)?;
                let has_rows = self.mark(inner, None)?;
                Ok(if exists.negated { !has_rows } else { has_rows })
            }
            Expr::InSubquery(test) => self.any(Any {
                value: *test.expr,
                operator: Operator::Eq,
                subquery: test.subquery,
                is_negated: test.negated,
            }),
            Expr::SetComparison(test) => {
                // `x < ALL (…)` is `NOT x >= ANY (…)`.
                let is_negated = test.quantifier == SetQuantifier::All;
                let Some(operator) = (if is_negated { test.op.negate() } else { Some(test.op) }) else {
                    return internal_err!("`{}` cannot be used with ALL", test.op);
                };
                self.any(Any { value: *test.expr, operator, subquery: test.subquery, is_negated })
            }
            Expr::ScalarSubquery(subquery) => self.single_value(subquery),
            other => Ok(other),
        }
    }

    fn any(&mut self, Any { value, operator, mut subquery, is_negated }: Any) -> Result<Expr> {
        subquery.subquery = shared::repeatable(Arc::unwrap_or_clone(subquery.subquery))?.into();
        let inner = self.joinable(subquery.clone(), Wanted::EveryValue)?;
        // Only an equality can be joined by hashing. For an order, one value of each group is enough.
        let candidates = match operator {
            Operator::Lt | Operator::LtEq => inner.summarize(max)?,
            Operator::Gt | Operator::GtEq => inner.summarize(min)?,
            _ => inner,
        };
        let comparison = binary_expr(value.clone(), operator, candidates.value.clone());
        let is_true = self.mark(candidates, Some(comparison))?;

        let nulls = self.joinable(subquery, Wanted::EveryValue)?.summarize(|value| max(value.is_null()))?;
        let has_null = nulls.value.clone();
        let is_unknown = self.mark(nulls, Some(has_null.clone().or(value.is_null().and(has_null.is_not_null()))))?;
        when(is_true, lit(!is_negated)).when(is_unknown, lit(ScalarValue::Boolean(None))).otherwise(lit(is_negated))
    }

    fn single_value(&mut self, subquery: Subquery) -> Result<Expr> {
        let rows = rows_of(&subquery.subquery)?;
        if rows == Rows::One && outer_references(&subquery.subquery)?.is_empty() {
            return Ok(Expr::ScalarSubquery(subquery));
        }
        let mut inner = self.joinable(subquery, Wanted::EveryRow)?;
        let mut value = inner.value.clone();
        if rows == Rows::Any {
            let summaries;
            (inner, summaries) = inner.summarize_each(|value| vec![first_value(value, Vec::new()), count(lit(1))])?;
            value = when(at_most_one(summaries[1].clone()), summaries[0].clone()).end()?;
        }
        self.join(inner.plan, JoinType::Left, inner.conditions)?;
        Ok(value)
    }

    fn joinable(&self, subquery: Subquery, wanted: Wanted) -> Result<Joinable> {
        Joinable::new(Arc::unwrap_or_clone(subquery.subquery), wanted, &self.rows)
    }

    /// Whether a row has a partner.
    fn mark(&mut self, inner: Joinable, further_condition: Option<Expr>) -> Result<Expr> {
        self.join(inner.plan, JoinType::LeftMark, inner.conditions.into_iter().chain(further_condition).collect())?;
        let schema = self.plan.schema();
        Ok(Expr::Column(Column::from(schema.qualified_field(schema.fields().len() - 1))))
    }

    fn join(&mut self, inner: LogicalPlan, kind: JoinType, conditions: Vec<Expr>) -> Result<()> {
        self.plan = joined(std::mem::take(&mut self.plan), inner, kind, conditions)?;
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Rows {
    One,
    AtMostOne,
    Any,
}

fn rows_of(plan: &LogicalPlan) -> Result<Rows> {
    let at_most = |rows: Rows| if rows == Rows::One { Rows::AtMostOne } else { rows };
    Ok(match plan {
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => Rows::One,
        LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => Rows::One,
        LogicalPlan::Limit(limit) if matches!(limit.get_fetch_type()?, FetchType::Literal(Some(0 | 1))) => {
            Rows::AtMostOne
        }
        LogicalPlan::Limit(_) | LogicalPlan::Filter(_) => at_most(rows_of(plan.inputs()[0])?),
        LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => rows_of(plan.inputs()[0])?,
        _ => Rows::Any,
    })
}

/// True, or else an error. It is evaluated only for the rows that need the value.
fn at_most_one(count: Expr) -> Expr {
    let check = |counts: &[ArrayRef]| {
        let mut known_counts = counts[0].as_primitive_opt::<Int64Type>().into_iter().flatten().flatten();
        if known_counts.any(|count| count > 1) {
            return exec_err!(
                "a subquery that stands for one value has given several rows; aggregate them, or add `LIMIT 1`"
            );
        }
        Ok(Arc::new(BooleanArray::from(vec![true; counts[0].len()])) as _)
    };
    Kernel::on_arrays("at_most_one", DataType::Boolean, check).called_on_nulls().call(vec![count])
}
