//! A subquery as a plan that can be joined with the outer rows.
//!
//! Its *keys* are the columns that the join's conditions use. If it refers to the outer row only in its WHERE, those
//! conditions become the join's. Otherwise it is computed for each distinct outer value, which is its [`Domain`].

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Aggregate, Distinct, Expr, FetchType, LogicalPlan, SkipType, SubqueryAlias, lit};

use super::domain::{Domain, refers_to};
use super::{as_exprs, filtered, fresh_name, project};

/// How much of a subquery's result the outer query uses.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ResultUse {
    /// Only whether there is a row.
    AnyRow,
    /// Which values occur, but not how often.
    EveryValue,
    /// Every row, as for a scalar subquery, which must fail if there are two.
    EveryRow,
}

pub(super) struct Joinable {
    /// The subquery's keys and value, under a table name of its own.
    pub plan: LogicalPlan,
    keys: Vec<Column>,
    /// The join's conditions, over the outer columns and the keys.
    pub conditions: Vec<Expr>,
    /// The column of `plan` that has the subquery's result. `EXISTS` does not use it.
    pub value: Expr,
}

/// A subquery whose only references to the outer row are in its WHERE, so that these can be the join's conditions.
struct SimpleSubquery<'a> {
    value: Expr,
    conditions: Vec<&'a Expr>,
    input: &'a LogicalPlan,
}

impl Joinable {
    pub fn needs_domain(subquery: &LogicalPlan, result_use: ResultUse, outer: &DFSchema) -> Result<bool> {
        Ok(refers_to(subquery, outer)? && SimpleSubquery::of(subquery, result_use, outer)?.is_none())
    }

    pub fn new(subquery: LogicalPlan, result_use: ResultUse, outer: &LogicalPlan) -> Result<Self> {
        let outer_schema = outer.schema();
        if let Some(SimpleSubquery { value, conditions, input }) =
            SimpleSubquery::of(&subquery, result_use, outer_schema)?
        {
            let (correlated, uncorrelated): (Vec<_>, Vec<_>) =
                conditions.into_iter().cloned().partition(|condition| mentions(condition, outer_schema));
            let mut keys = Vec::from_iter(correlated.iter().flat_map(Expr::column_refs).cloned());
            keys.sort();
            keys.dedup();
            let (mut joinable, _) = Self::with_fresh_names(filtered(input.clone(), uncorrelated)?, &keys, vec![value])?;
            for condition in correlated {
                let condition = rename(condition, &keys, &joinable.keys)?;
                joinable.conditions.push(as_plain_columns(condition, outer_schema)?);
            }
            return Ok(joinable);
        }
        let value = subquery.schema().columns().first().cloned().map_or(lit(true), Expr::Column);
        let domain = Domain::new(outer, &subquery)?;
        let (plan, keys) = domain.push_into(subquery)?;
        let (joinable, _) = Self::with_fresh_names(plan, &keys, vec![value])?;
        Ok(Self { conditions: domain.matches(&joinable.keys).collect(), ..joinable })
    }

    /// Reduces the plan to one row for each key, whose value is an aggregate of the values.
    pub fn summarize(self, aggregate: impl Fn(Expr) -> Expr) -> Result<Self> {
        Ok(self.summarize_each(|value| vec![aggregate(value)])?.0)
    }

    /// Like [`Self::summarize`], with several aggregates. Also returns their columns.
    pub fn summarize_each(self, aggregates: impl Fn(Expr) -> Vec<Expr>) -> Result<(Self, Vec<Expr>)> {
        let groups = Aggregate::try_new(self.plan.into(), as_exprs(&self.keys).collect(), aggregates(self.value))?;
        let results = as_exprs(&groups.schema.columns()[self.keys.len()..]).collect();
        let (summary, values) = Self::with_fresh_names(LogicalPlan::Aggregate(groups), &self.keys, results)?;
        let conditions = self.conditions.into_iter().map(|condition| rename(condition, &self.keys, &summary.keys));
        Ok((Self { conditions: conditions.collect::<Result<_>>()?, ..summary }, values))
    }

    /// Keeps only the keys and the values, under new names. Also returns the columns of the values.
    fn with_fresh_names(plan: LogicalPlan, keys: &[Column], values: Vec<Expr>) -> Result<(Self, Vec<Expr>)> {
        let columns = as_exprs(keys).chain(values).map(|column| column.unalias().alias(fresh_name("column"))).collect();
        let table = SubqueryAlias::try_new(project(plan, columns)?.into(), fresh_name("subquery"))?;
        let mut keys_and_values = table.schema.columns();
        let values: Vec<_> = as_exprs(&keys_and_values.split_off(keys.len())).collect();
        let plan = LogicalPlan::SubqueryAlias(table);
        Ok((Self { plan, keys: keys_and_values, conditions: Vec::new(), value: values[0].clone() }, values))
    }
}

impl<'a> SimpleSubquery<'a> {
    fn of(subquery: &'a LogicalPlan, result_use: ResultUse, outer: &DFSchema) -> Result<Option<Self>> {
        let projection = match subquery {
            // A scalar subquery is grouped by its keys to count its rows, so each outer row must match only one group.
            // A domain guarantees that. A condition like `t.a < o.a` would match several.
            _ if result_use == ResultUse::EveryRow => return Ok(None),
            LogicalPlan::Projection(projection) => projection,
            LogicalPlan::Distinct(Distinct::All(input)) => return Self::of(input, result_use, outer),
            LogicalPlan::Limit(limit) if result_use == ResultUse::AnyRow => {
                let keeps_first_row = matches!(limit.get_skip_type()?, SkipType::Literal(0))
                    && matches!(limit.get_fetch_type()?, FetchType::Literal(None | Some(1..)));
                return if keeps_first_row { Self::of(&limit.input, result_use, outer) } else { Ok(None) };
            }
            _ => return Ok(None),
        };
        let LogicalPlan::Filter(filter) = &*projection.input else { return Ok(None) };
        let value = match projection.expr.first() {
            Some(first) if result_use != ResultUse::AnyRow => first.clone(),
            _ => lit(true),
        };
        if mentions(&value, outer) || refers_to(&filter.input, outer)? {
            return Ok(None);
        }
        Ok(Some(Self { value, conditions: split_conjunction(&filter.predicate), input: &filter.input }))
    }
}

fn mentions(expr: &Expr, outer: &DFSchema) -> bool {
    let is_outer = |node: &Expr| matches!(node, Expr::OuterReferenceColumn(_, column) if outer.has_column(column));
    expr.exists(|node| Ok(is_outer(node))).unwrap_or(false)
}

fn rename(expr: Expr, old: &[Column], new: &[Column]) -> Result<Expr> {
    let renamed = expr.transform_up(|node| match old.iter().position(|column| node.try_as_col() == Some(column)) {
        Some(index) => Ok(Transformed::yes(Expr::Column(new[index].clone()))),
        None => Ok(Transformed::no(node)),
    });
    Ok(renamed?.data)
}

/// In a join's condition, the outer columns are ordinary ones.
fn as_plain_columns(expr: Expr, outer: &DFSchema) -> Result<Expr> {
    let replaced = expr.transform_up(|node| match node {
        Expr::OuterReferenceColumn(_, column) if outer.has_column(&column) => {
            Ok(Transformed::yes(Expr::Column(column)))
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(replaced?.data)
}
