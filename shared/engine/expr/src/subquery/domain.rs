//! Evaluating a correlated subquery for all outer rows at once, after Neumann and Kemper's "Unnesting Arbitrary
//! Queries".
//!
//! The *domain* is the distinct values of the outer columns that the subquery refers to. It is joined in below the
//! nodes that need those values, and its columns, the *keys*, are carried up from there: an aggregate also groups by
//! them, a limit counts for each of them, and so on.
//!
//! For `(SELECT max(x) FROM t WHERE t.a < o.a)`, the domain is `SELECT DISTINCT a AS key FROM o`. The subquery becomes
//! `SELECT max(x), key FROM t, domain WHERE t.a < key GROUP BY key`, which the caller joins with `o` on the key.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, Result, plan_err};
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::logical_plan::builder::unnest_with_options;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, Join, Limit, LogicalPlan, Operator, Projection, SubqueryAlias, Union, Window,
    binary_expr, lit,
};

use super::{as_exprs, columns_of, filtered, fresh_name, joined, numbering, project};

/// A plan that also outputs the domain's keys, and the columns that hold them.
type KeyedPlan = (LogicalPlan, Vec<Column>);

pub(super) struct Domain<'a> {
    outer: &'a LogicalPlan,
    columns: Vec<Column>,
}

/// The distinct outer columns that the plan refers to, at any nesting level.
pub(super) fn outer_references(plan: &LogicalPlan) -> Result<Vec<Column>> {
    let mut columns = Vec::new();
    let mut collect_reference = |expr: &Expr| {
        if let Expr::OuterReferenceColumn(_, column) = expr
            && !columns.contains(column)
        {
            columns.push(column.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|node| node.apply_expressions(|expr| expr.apply(&mut collect_reference)))?;
    Ok(columns)
}

pub(super) fn refers_to(plan: &LogicalPlan, outer: &DFSchema) -> Result<bool> {
    Ok(outer_references(plan)?.iter().any(|column| outer.has_column(column)))
}

impl<'a> Domain<'a> {
    /// `outer` must give the same rows each time that it is read.
    pub fn new(outer: &'a LogicalPlan, subquery: &LogicalPlan) -> Result<Self> {
        let mut columns = outer_references(subquery)?;
        columns.retain(|column| outer.schema().has_column(column));
        Ok(Self { outer, columns })
    }

    /// The conditions under which a row with these keys belongs to an outer row.
    pub fn matches(&self, keys: &[Column]) -> impl Iterator<Item = Expr> {
        same_keys(&self.columns, keys)
    }

    /// Rewrites `plan` to give its rows for every value of the domain at once, each with that value in the returned
    /// keys. The result no longer refers to the outer row.
    pub fn push_into(&self, plan: LogicalPlan) -> Result<KeyedPlan> {
        if self.columns.is_empty() {
            return Ok((plan, Vec::new()));
        }
        if !self.is_needed_in(&plan)? {
            let (domain, keys) = self.rows()?;
            return Ok((joined(plan, domain, JoinType::Inner, Vec::new())?, keys));
        }
        match plan {
            LogicalPlan::Filter(filter) => {
                let (input, keys) = self.push_below(filter.input)?;
                Ok((filtered(input, vec![self.with_keys(filter.predicate, &keys)?])?, keys))
            }
            LogicalPlan::Projection(projection) => {
                let (input, keys) = self.push_below(projection.input)?;
                let columns = self.keeping_names(projection.expr, &keys, Ok)?;
                Ok((project(input, columns.into_iter().chain(as_exprs(&keys)).collect())?, keys))
            }
            LogicalPlan::SubqueryAlias(alias) => {
                let (input, keys) = self.push_below(alias.input)?;
                let keys = keys.into_iter().map(|key| key.with_relation(alias.alias.clone())).collect();
                Ok((LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(input.into(), alias.alias)?), keys))
            }
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let (input, keys) = self.push_below(input)?;
                Ok((LogicalPlan::Distinct(Distinct::All(input.into())), keys))
            }
            LogicalPlan::Unnest(unnest) => {
                let (input, keys) = self.push_below(unnest.input)?;
                Ok((unnest_with_options(input, unnest.exec_columns, unnest.options)?, keys))
            }
            // A subquery's order matters only under a limit, which handles the sort itself.
            LogicalPlan::Sort(sort) => self.push_below(sort.input),
            LogicalPlan::Limit(limit) => self.push_into_limit(limit),
            LogicalPlan::Window(window) => self.push_into_window(window),
            LogicalPlan::Aggregate(aggregate) => self.push_into_aggregate(aggregate),
            LogicalPlan::Union(union) => self.push_into_union(union),
            LogicalPlan::Join(join) => self.push_into_join(join),
            _ => unsupported("DISTINCT ON, VALUES or a recursive query"),
        }
    }

    fn push_below(&self, input: Arc<LogicalPlan>) -> Result<KeyedPlan> {
        self.push_into(Arc::unwrap_or_clone(input))
    }

    fn is_needed_in(&self, plan: &LogicalPlan) -> Result<bool> {
        Ok(outer_references(plan)?.iter().any(|column| self.columns.contains(column)))
    }

    /// A copy of the domain, with keys of its own.
    fn rows(&self) -> Result<KeyedPlan> {
        let keys: Vec<_> = self.columns.iter().map(|_| Column::new_unqualified(fresh_name("key"))).collect();
        let renamed = as_exprs(&self.columns).zip(&keys).map(|(column, key)| column.alias(&key.name));
        Ok((LogicalPlan::Distinct(Distinct::All(project(self.outer.clone(), renamed.collect())?.into())), keys))
    }

    /// Replaces the references to the domain's outer columns with `keys`.
    fn with_keys(&self, expr: Expr, keys: &[Column]) -> Result<Expr> {
        let replaced = expr.transform_up(|node| {
            let Expr::OuterReferenceColumn(_, column) = &node else { return Ok(Transformed::no(node)) };
            Ok(match self.columns.iter().position(|outer| outer == column) {
                Some(index) => Transformed::yes(Expr::Column(keys[index].clone())),
                None => Transformed::no(node),
            })
        });
        Ok(replaced?.data)
    }

    /// Replaces outer references with the keys in a node's columns, then applies `change` to each column.
    /// The columns keep their names, by which the nodes above refer to them.
    fn keeping_names(
        &self,
        exprs: Vec<Expr>,
        keys: &[Column],
        change: impl Fn(Expr) -> Result<Expr>,
    ) -> Result<Vec<Expr>> {
        let names = NamePreserver::new_for_projection();
        let rewrite = |expr: Expr| Ok(names.save(&expr).restore(change(self.with_keys(expr, keys)?)?));
        exprs.into_iter().map(rewrite).collect()
    }

    fn push_into_limit(&self, limit: Limit) -> Result<KeyedPlan> {
        let (order, input) = match LogicalPlan::clone(&limit.input) {
            // The projection drops the columns that are only there to sort by.
            LogicalPlan::Projection(Projection { expr, input, .. }) if matches!(*input, LogicalPlan::Sort(_)) => {
                return self.push_into(project(LogicalPlan::Limit(Limit { input, ..limit }), expr)?);
            }
            LogicalPlan::Sort(sort) => (sort.expr, sort.input),
            _ => (Vec::new(), Arc::clone(&limit.input)),
        };
        let (input, keys) = self.push_below(input)?;
        let order = order.into_iter().map(|key| Ok(key.with_expr(self.with_keys(key.expr.clone(), &keys)?)));
        let columns = columns_of(input.schema());
        let (kept, _) = numbering::limit_each(input, &keys, order.collect::<Result<_>>()?, &limit)?;
        Ok((project(kept, columns)?, keys))
    }

    fn push_into_window(&self, window: Window) -> Result<KeyedPlan> {
        let (input, keys) = self.push_below(window.input)?;
        let partition = |call: Expr| {
            let partitioned = call.transform_up(|mut node| {
                if let Expr::WindowFunction(function) = &mut node {
                    function.params.partition_by.splice(0..0, as_exprs(&keys));
                }
                Ok(Transformed::yes(node))
            });
            Ok(partitioned?.data)
        };
        let calls = self.keeping_names(window.window_expr, &keys, partition)?;
        Ok((LogicalPlan::Window(Window::try_new(calls, input.into())?), keys))
    }

    fn push_into_aggregate(&self, aggregate: Aggregate) -> Result<KeyedPlan> {
        if aggregate.group_expr.iter().any(|group| matches!(group, Expr::GroupingSet(_))) {
            return unsupported("ROLLUP, CUBE or GROUPING SETS");
        }
        // In SQL, an aggregate of only outer columns, like `max(o.a)`, aggregates the outer query's rows.
        if aggregate.aggr_expr.iter().any(|call| call.contains_outer() && !call.any_column_refs()) {
            return unsupported("an aggregate of only the outer query's columns");
        }
        let (input, keys) = self.push_below(aggregate.input)?;
        let groups = self.keeping_names(aggregate.group_expr, &keys, Ok)?;
        let calls = self.keeping_names(aggregate.aggr_expr, &keys, Ok)?;
        let has_groups = !groups.is_empty();
        let all_groups = groups.into_iter().chain(as_exprs(&keys)).collect();
        let grouped = LogicalPlan::Aggregate(Aggregate::try_new(input.into(), all_groups, calls.clone())?);
        if has_groups {
            return Ok((grouped, keys));
        }
        // Without GROUP BY, an aggregate gives a row even for no input. Grouping by the keys has lost those rows, so a
        // left join from the domain brings them back, and `coalesce` makes their counts 0 instead of null.
        let mut columns = Vec::new();
        for (call, (table, field)) in calls.into_iter().zip(grouped.schema().iter().skip(keys.len())) {
            let result = Expr::from((table, field));
            columns.push(match call.unalias_nested().data {
                Expr::AggregateFunction(call)
                    if let Ok(empty) = call.func.default_value(field.data_type())
                        && !empty.is_null() =>
                {
                    coalesce(vec![result, lit(empty)]).alias_qualified(table.cloned(), field.name())
                }
                _ => result,
            });
        }
        let (domain, all_keys) = self.rows()?;
        let complete = joined(domain, grouped, JoinType::Left, same_keys(&all_keys, &keys).collect())?;
        Ok((project(complete, columns.into_iter().chain(as_exprs(&all_keys)).collect())?, all_keys))
    }

    fn push_into_union(&self, union: Union) -> Result<KeyedPlan> {
        let keys: Vec<_> = self.columns.iter().map(|_| Column::new_unqualified(fresh_name("key"))).collect();
        let mut inputs = Vec::new();
        for input in union.inputs {
            let original_columns = columns_of(input.schema());
            let (input, input_keys) = self.push_below(input)?;
            let renamed = as_exprs(&input_keys).zip(&keys).map(|(input_key, key)| input_key.alias(&key.name));
            inputs.push(project(input, original_columns.into_iter().chain(renamed).collect())?.into());
        }
        Ok((LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?), keys))
    }

    /// The domain goes into each side that refers to the outer row. It also goes into a side whose unmatched rows the
    /// join can return, such as the left of a left join, because those rows must appear once for every key.
    fn push_into_join(&self, join: Join) -> Result<KeyedPlan> {
        use JoinType::*;
        let keeps_right = matches!(join.join_type, Right | RightSemi | RightAnti | RightMark | Full);
        let is_right_keyed = keeps_right || self.is_needed_in(&join.right)?;
        let keeps_left = matches!(join.join_type, Left | LeftSemi | LeftAnti | LeftMark | Full);
        let is_left_keyed = keeps_left || !is_right_keyed || self.is_needed_in(&join.left)?;
        let side = |plan: Arc<LogicalPlan>, is_keyed| {
            if is_keyed { self.push_below(plan) } else { Ok((Arc::unwrap_or_clone(plan), Vec::new())) }
        };
        let original_columns = columns_of(&join.schema);
        let (left, left_keys) = side(join.left, is_left_keyed)?;
        let (right, right_keys) = side(join.right, is_right_keyed)?;
        let keys = if keeps_right || !is_left_keyed { &right_keys } else { &left_keys };
        let condition = join.filter.map(|condition| self.with_keys(condition, keys)).transpose()?;
        let filter = conjunction(condition.into_iter().chain(same_keys(&left_keys, &right_keys)));
        let plan =
            LogicalPlan::Join(Join { left: left.into(), right: right.into(), filter, ..join }).recompute_schema()?;

        let names: Vec<_> = keys.iter().map(|_| Column::new_unqualified(fresh_name("key"))).collect();
        let key = |index: usize| match join.join_type {
            Full => coalesce(vec![left_keys[index].clone().into(), right_keys[index].clone().into()]),
            _ => keys[index].clone().into(),
        };
        let key_columns = names.iter().enumerate().map(|(index, name)| key(index).alias(&name.name));
        Ok((project(plan, original_columns.into_iter().chain(key_columns).collect())?, names))
    }
}

fn same_keys(left: &[Column], right: &[Column]) -> impl Iterator<Item = Expr> {
    as_exprs(left).zip(as_exprs(right)).map(|(left, right)| binary_expr(left, Operator::IsNotDistinctFrom, right))
}

fn unsupported<T>(construct: &str) -> Result<T> {
    plan_err!("a subquery that refers to the outer query cannot have {construct}; compute it in a WITH, and join that")
}
