//! Turns subqueries into joins, before DataFusion's optimiser can. Its own rewrites forget nulls, limits and empty
//! groups, and so silently give wrong rows.
//!
//! Each subquery becomes a [`Joinable`] plan that no longer refers to the outer row, and a condition that ties it to
//! that row. Then:
//!
//! | subquery | becomes |
//! |---|---|
//! | `EXISTS` or `IN`, as a condition of its own in a WHERE | a semi join, or for `NOT EXISTS` an anti join |
//! | `EXISTS` elsewhere | a mark join |
//! | `IN`, `ANY` and `ALL` elsewhere | two mark joins: whether some comparison is true, and whether some is null |
//! | a single value | a left join |
//!
//! A *mark join* keeps every outer row, and adds a column that says whether the row has a match. The same pass also
//! rewrites `LATERAL` joins, and what [`numbering`] lists.

mod domain;
mod joinable;
mod numbering;
mod outer;
mod shared;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, NullEquality, Result, plan_err};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, Join, JoinConstraint, LogicalPlan, Projection};
use datafusion::optimizer::AnalyzerRule;
use domain::Domain;
use outer::OuterRows;

#[derive(Debug)]
pub(crate) struct SubqueriesAsJoins;

/// A name that no other column or table has, even in a part of the plan that is rewritten by itself.
fn fresh_name(purpose: &str) -> String {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    format!("__{purpose}_{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

impl AnalyzerRule for SubqueriesAsJoins {
    fn name(&self) -> &str {
        "subqueries_as_joins"
    }

    /// Rewrites from the inside out, so that a subquery has no nested subqueries left when it is reached.
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let plan = plan.transform_up_with_subqueries(|node| rewrite(node).map(Transformed::yes))?.data;
        numbering::keep_inner_offsets(plan)
    }
}

fn rewrite(node: LogicalPlan) -> Result<LogicalPlan> {
    match node {
        LogicalPlan::Join(join) if numbering::is_multiset_operation(&join) => numbering::match_copies(join),
        LogicalPlan::Join(join) if is_lateral(&join.right) => lateral_join(join),
        _ if !node_has_subquery(&node)? => Ok(node),
        LogicalPlan::Filter(Filter { predicate, input, .. }) => rewrite_filter(Arc::unwrap_or_clone(input), predicate),
        LogicalPlan::Join(join) => join_on_subquery(join),
        _ if node.inputs().len() == 1 => with_subqueries_below(node),
        _ => Ok(node),
    }
}

fn node_has_subquery(node: &LogicalPlan) -> Result<bool> {
    let stop_at = |is_found| if is_found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue };
    Ok(node.apply_expressions(|expr| Ok(stop_at(has_subquery(expr))))? == TreeNodeRecursion::Stop)
}

fn has_subquery(expr: &Expr) -> bool {
    let is_subquery = |node: &Expr| {
        matches!(node, Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_) | Expr::ScalarSubquery(_))
    };
    expr.exists(|node| Ok(is_subquery(node))).unwrap_or(false)
}

/// Replaces a WHERE that has subqueries. Its other conditions are applied first, so that the subqueries are answered
/// for fewer rows.
fn rewrite_filter(input: LogicalPlan, predicate: Expr) -> Result<LogicalPlan> {
    let columns = columns_of(input.schema());
    let (with_subqueries, plain): (Vec<_>, Vec<_>) =
        split_conjunction_owned(predicate).into_iter().partition(has_subquery);
    let mut outer = OuterRows::new(filtered(input, plain)?, &with_subqueries)?;
    for condition in with_subqueries {
        outer.keep_where(condition)?;
    }
    project(outer.plan, columns)
}

/// Joins the subqueries of a projection, an aggregate, a window or a sort to that node's input.
fn with_subqueries_below(node: LogicalPlan) -> Result<LogicalPlan> {
    let columns = columns_of(node.schema());
    let names = NamePreserver::new(&node);
    let mut outer = OuterRows::new(node.inputs()[0].clone(), &node.expressions())?;
    let node = node.map_expressions(|expr| {
        let name = names.save(&expr);
        Ok(Transformed::yes(name.restore(outer.replace_subqueries(expr)?)))
    })?;
    let node = node.data.map_children(|_| Ok(Transformed::yes(outer.plan.clone())))?.data.recompute_schema()?;
    if node.schema().fields().len() == columns.len() { Ok(node) } else { project(node, columns) }
}

/// Rewrites a join whose ON has a subquery. For an inner join, the ON is the same as a WHERE above it. For an outer
/// join, each subquery is joined to the side that it refers to.
fn join_on_subquery(mut join: Join) -> Result<LogicalPlan> {
    let Some(condition) = join.filter.take() else { return Ok(LogicalPlan::Join(join)) };
    if join.join_type == JoinType::Inner {
        return rewrite_filter(LogicalPlan::Join(join), condition);
    }
    let columns = columns_of(&join.schema);
    let side = |plan: &LogicalPlan| OuterRows::new(plan.clone(), std::slice::from_ref(&condition));
    let mut left = side(&join.left)?;
    let mut right = side(&join.right)?;
    let replace = |node: Expr| {
        let replaced = match (left.is_needed_for(&node)?, right.is_needed_for(&node)?) {
            (true, true) => {
                return plan_err!(
                    "a subquery in the ON of an outer join can refer to only one of its sides; join its table too"
                );
            }
            (_, false) => left.replace_subquery(node)?,
            (false, true) => right.replace_subquery(node)?,
        };
        Ok(Transformed::yes(replaced))
    };
    join.filter = Some(condition.transform_up(replace)?.data);
    let join = Join { left: left.plan.into(), right: right.plan.into(), ..join };
    project(LogicalPlan::Join(join).recompute_schema()?, columns)
}

fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        other => matches!(other, LogicalPlan::Subquery(_)),
    }
}

/// Turns a `LATERAL` join into an ordinary one: the right side is computed for the whole [`Domain`] of the left, and
/// joined on its keys.
fn lateral_join(join: Join) -> Result<LogicalPlan> {
    let columns = columns_of(&join.schema);
    let unwrap = |node| match node {
        LogicalPlan::Subquery(inner) => Ok(Transformed::yes(Arc::unwrap_or_clone(inner.subquery))),
        other => Ok(Transformed::no(other)),
    };
    let right = Arc::unwrap_or_clone(join.right).transform_up(unwrap)?.data;
    let left = shared::repeatable(Arc::unwrap_or_clone(join.left))?;
    let domain = Domain::new(&left, &right)?;
    let (right, keys) = domain.push_into(right)?;
    let filter = conjunction(join.filter.into_iter().chain(domain.matches(&keys)));
    let join = Join { left: left.into(), right: right.into(), filter, ..join };
    project(LogicalPlan::Join(join).recompute_schema()?, columns)
}

fn columns_of(schema: &DFSchema) -> Vec<Expr> {
    schema.iter().map(Expr::from).collect()
}

fn as_exprs(columns: &[Column]) -> impl Iterator<Item = Expr> {
    columns.iter().cloned().map(Expr::Column)
}

// The functions below avoid DataFusion's builder, which would resolve the already resolved names again.

fn project(input: LogicalPlan, columns: Vec<Expr>) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Projection(Projection::try_new(columns, input.into())?))
}

fn filtered(input: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(predicate) => Ok(LogicalPlan::Filter(Filter::try_new(predicate, input.into())?)),
        None => Ok(input),
    }
}

fn joined(left: LogicalPlan, right: LogicalPlan, kind: JoinType, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    let constraint = JoinConstraint::On;
    let nulls = NullEquality::NullEqualsNothing;
    let filter = conjunction(conditions);
    Ok(LogicalPlan::Join(Join::try_new(left.into(), right.into(), Vec::new(), filter, kind, constraint, nulls, false)?))
}
