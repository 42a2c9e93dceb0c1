//! Rewrites that need row numbers: `EXCEPT ALL` and `INTERSECT ALL`, and limits that DataFusion cannot apply itself.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType, NullEquality, Result, plan_err};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Distinct, Expr, ExprFunctionExt, FetchType, Join, Limit, LogicalPlan, SkipType, Sort, SortExpr, Window,
    WindowFrame, lit,
};

use super::{as_exprs, columns_of, filtered, fresh_name, project};

/// Whether DataFusion made this join from `INTERSECT ALL` or `EXCEPT ALL`. It plans them as a semi and an anti join,
/// which ignore how many copies of a row there are.
///
/// Two signs tell such a join from others. Its keys treat two nulls as equal, which the planner sets only for
/// `INTERSECT` and `EXCEPT`, and never for a `JOIN` in the SQL. And its left side has no `Distinct`, which the planner
/// adds where `ALL` is missing.
pub(super) fn is_multiset_operation(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)))
}

/// Makes the join of an `INTERSECT ALL` or `EXCEPT ALL` count duplicates. The copies of each row are numbered 1, 2, 3…
/// on both sides, and that number becomes one more join key. With three copies on the left and one on the right, only
/// the first has a match: `INTERSECT ALL` gives one copy, and `EXCEPT ALL` two.
pub(super) fn match_copies(mut join: Join) -> Result<LogicalPlan> {
    let columns = columns_of(&join.schema);
    let number_copies =
        |side: &Arc<LogicalPlan>| numbered(LogicalPlan::clone(side), &side.schema().columns(), Vec::new());
    let (left, left_copy) = number_copies(&join.left)?;
    let (right, right_copy) = number_copies(&join.right)?;
    join.on.push((left_copy, right_copy));
    let join = Join { left: left.into(), right: right.into(), ..join };
    project(LogicalPlan::Join(join).recompute_schema()?, columns)
}

/// Applies the LIMIT and OFFSET to each group of rows separately, by filtering on their [row numbers](numbered). Also
/// returns the column of those numbers.
pub(super) fn limit_each(
    rows: LogicalPlan,
    groups: &[Column],
    order: Vec<SortExpr>,
    limit: &Limit,
) -> Result<(LogicalPlan, Expr)> {
    let (SkipType::Literal(skip), FetchType::Literal(fetch)) = (limit.get_skip_type()?, limit.get_fetch_type()?) else {
        return plan_err!("in a subquery, LIMIT and OFFSET must be plain numbers");
    };
    let (rows, number) = numbered(rows, groups, order)?;
    let is_after_start = number.clone().gt(lit(skip as u64));
    let is_before_end = fetch.map(|fetch| number.clone().lt_eq(lit(skip.saturating_add(fetch) as u64)));
    let conditions = [is_after_start].into_iter().chain(is_before_end).collect();
    Ok((filtered(rows, conditions)?, number))
}

/// Replaces each inner `ORDER BY … OFFSET n` that has no LIMIT with a filter on row numbers. If an outer query sorts
/// the rows again, DataFusion drops the inner ORDER BY, and so would skip `n` arbitrary rows instead of the first `n`.
/// The plan's root has no sort above it, and is left alone.
pub(super) fn keep_inner_offsets(plan: LogicalPlan) -> Result<LogicalPlan> {
    let by_numbers = |node: LogicalPlan| {
        let LogicalPlan::Limit(limit @ Limit { skip: Some(_), fetch: None, .. }) = &node else {
            return Ok(Transformed::no(node));
        };
        let (sort, columns) = match &*limit.input {
            LogicalPlan::Sort(sort) => (sort, columns_of(node.schema())),
            LogicalPlan::Projection(projection) if let LogicalPlan::Sort(sort) = &*projection.input => {
                (sort, projection.expr.clone())
            }
            _ => return Ok(Transformed::no(node)),
        };
        let (kept, number) = limit_each(LogicalPlan::clone(&sort.input), &[], sort.expr.clone(), limit)?;
        let sorted = LogicalPlan::Sort(Sort { expr: vec![number.sort(true, false)], input: kept.into(), fetch: None });
        project(sorted, columns).map(Transformed::yes)
    };
    Ok(plan.map_children(|input| input.transform_up_with_subqueries(by_numbers))?.data)
}

/// Adds the column `row_number() OVER (PARTITION BY groups ORDER BY order)` to the rows. Returns the new plan and that
/// column.
fn numbered(rows: LogicalPlan, groups: &[Column], order: Vec<SortExpr>) -> Result<(LogicalPlan, Expr)> {
    let name = fresh_name("number");
    let call =
        row_number().partition_by(as_exprs(groups).collect()).order_by(order).window_frame(WindowFrame::new(None));
    let window = Window::try_new(vec![call.build()?.alias(&name)], rows.into())?;
    Ok((LogicalPlan::Window(window), Expr::Column(Column::new_unqualified(name))))
}
