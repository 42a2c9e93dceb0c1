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
use super::joinable::{Joinable, ResultUse};
use super::{filtered, joined, shared};
use crate::semantics::Kernel;

pub(super) struct OuterRows {
    /// The rows with a further column for each subquery so far.
    pub plan: LogicalPlan,
    /// The original rows, without those columns.
    rows: LogicalPlan,
}

/// `value operator ANY (subquery)`, or with `is_negated` its opposite.
struct AnyComparison {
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

fn result_use_of(expr: &Expr) -> ResultUse {
    match expr {
        Expr::Exists(_) => ResultUse::AnyRow,
        Expr::ScalarSubquery(_) => ResultUse::EveryRow,
        _ => ResultUse::EveryValue,
    }
}

impl OuterRows {
    /// `exprs` are the expressions whose subqueries will be answered.
    pub fn new(mut rows: LogicalPlan, exprs: &[Expr]) -> Result<Self> {
        let reads_rows_again = |node: &Expr| match subquery_of(node) {
            Some(subquery) => Joinable::needs_domain(subquery, result_use_of(node), rows.schema()),
            None => Ok(false),
        };
        let mut is_read_again = false;
        for expr in exprs {
            is_read_again |= expr.exists(reads_rows_again)?;
        }
        if is_read_again {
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
                let inner = self.joinable(exists.subquery, ResultUse::AnyRow)?;
                let kind = if exists.negated { JoinType::LeftAnti } else { JoinType::LeftSemi };
                self.join(inner.plan, kind, inner.conditions)
            }
            Expr::InSubquery(test) if !test.negated => {
                let value = self.replace_subqueries(*test.expr)?;
                let mut inner = self.joinable(test.subquery, ResultUse::EveryValue)?;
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

    /// Joins a subquery in, and returns the expression for its result. Returns any other node unchanged.
    pub fn replace_subquery(&mut self, node: Expr) -> Result<Expr> {
        match node {
            Expr::Exists(exists) => {
                let inner = self.joinable(exists.subquery, ResultUse::AnyRow)?;
                let has_rows = self.mark_join(inner, None)?;
                Ok(if exists.negated { !has_rows } else { has_rows })
            }
            Expr::InSubquery(test) => self.any(AnyComparison {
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
                self.any(AnyComparison { value: *test.expr, operator, subquery: test.subquery, is_negated })
            }
            Expr::ScalarSubquery(subquery) => self.single_value(subquery),
            other => Ok(other),
        }
    }

    /// Joins in what answers the comparison, and returns its result. That is true if the comparison is true for some
    /// row of the subquery, else null if it is null for some row, and else false. So `1 IN (2, NULL)` is null.
    fn any(&mut self, test: AnyComparison) -> Result<Expr> {
        let AnyComparison { value, operator, mut subquery, is_negated } = test;
        subquery.subquery = shared::repeatable(Arc::unwrap_or_clone(subquery.subquery))?.into();
        let inner = self.joinable(subquery.clone(), ResultUse::EveryValue)?;
        // Only an equality can be joined by hashing, so other comparisons should meet few rows. `x < ANY (…)` needs
        // only the greatest value, and `x > ANY (…)` only the least.
        let candidates = match operator {
            Operator::Lt | Operator::LtEq => inner.summarize(max)?,
            Operator::Gt | Operator::GtEq => inner.summarize(min)?,
            _ => inner,
        };
        let comparison = binary_expr(value.clone(), operator, candidates.value.clone());
        let is_true = self.mark_join(candidates, Some(comparison))?;

        let nulls = self.joinable(subquery, ResultUse::EveryValue)?.summarize(|value| max(value.is_null()))?;
        let has_null = nulls.value.clone();
        // A comparison is null if the subquery has a null, or if `value` is null and the subquery has any row at all.
        // `has_null` is itself null for a subquery without rows.
        let compares_null = has_null.clone().or(value.is_null().and(has_null.is_not_null()));
        let is_unknown = self.mark_join(nulls, Some(compares_null))?;
        when(is_true, lit(!is_negated)).when(is_unknown, lit(ScalarValue::Boolean(None))).otherwise(lit(is_negated))
    }

    /// Joins a scalar subquery in, and returns its value. One that always gives one row and does not refer to the outer
    /// row is left to DataFusion.
    fn single_value(&mut self, subquery: Subquery) -> Result<Expr> {
        let rows = cardinality(&subquery.subquery)?;
        if rows == Cardinality::One && outer_references(&subquery.subquery)?.is_empty() {
            return Ok(Expr::ScalarSubquery(subquery));
        }
        let mut inner = self.joinable(subquery, ResultUse::EveryRow)?;
        let mut value = inner.value.clone();
        if rows == Cardinality::Any {
            let summaries;
            (inner, summaries) = inner.summarize_each(|value| vec![first_value(value, Vec::new()), count(lit(1))])?;
            value = when(at_most_one(summaries[1].clone()), summaries[0].clone()).end()?;
        }
        self.join(inner.plan, JoinType::Left, inner.conditions)?;
        Ok(value)
    }

    fn joinable(&self, subquery: Subquery, result_use: ResultUse) -> Result<Joinable> {
        Joinable::new(Arc::unwrap_or_clone(subquery.subquery), result_use, &self.rows)
    }

    /// Adds a mark join, and returns the column that says whether a row has a match.
    fn mark_join(&mut self, inner: Joinable, further_condition: Option<Expr>) -> Result<Expr> {
        self.join(inner.plan, JoinType::LeftMark, inner.conditions.into_iter().chain(further_condition).collect())?;
        let schema = self.plan.schema();
        Ok(Expr::Column(Column::from(schema.qualified_field(schema.fields().len() - 1))))
    }

    fn join(&mut self, inner: LogicalPlan, kind: JoinType, conditions: Vec<Expr>) -> Result<()> {
        self.plan = joined(std::mem::take(&mut self.plan), inner, kind, conditions)?;
        Ok(())
    }
}

/// How many rows a plan can give, as far as its shape tells.
#[derive(Clone, Copy, PartialEq)]
enum Cardinality {
    One,
    AtMostOne,
    Any,
}

fn cardinality(plan: &LogicalPlan) -> Result<Cardinality> {
    let at_most = |rows: Cardinality| if rows == Cardinality::One { Cardinality::AtMostOne } else { rows };
    Ok(match plan {
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => Cardinality::One,
        LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => Cardinality::One,
        LogicalPlan::Limit(limit) if matches!(limit.get_fetch_type()?, FetchType::Literal(Some(0 | 1))) => {
            Cardinality::AtMostOne
        }
        LogicalPlan::Limit(_) | LogicalPlan::Filter(_) => at_most(cardinality(plan.inputs()[0])?),
        LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => cardinality(plan.inputs()[0])?,
        _ => Cardinality::Any,
    })
}

/// A check that is true if the count is at most one, and fails otherwise.
/// It is evaluated only for the rows that need the value.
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
