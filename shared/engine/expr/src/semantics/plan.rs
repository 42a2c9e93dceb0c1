//! The analyzer rule that *binds* every expression of a plan, from its tables up: it settles the types, casts and
//! operators as Postgres would.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::{NamePreserver, coerce_plan_expr_for_schema};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan, Projection, Union};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;

use super::{bind, convert, exact, grouping_sets, named_fractions, operands};
use crate::syntax::on_deep_stack;

/// Columns keep their names. Their types may change, as that of `price * 1.1` does from a float to a decimal.
#[derive(Debug)]
pub(crate) struct PostgresSemantics;

impl AnalyzerRule for PostgresSemantics {
    fn name(&self) -> &str {
        "postgres_semantics"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        on_deep_stack(|| Ok(plan.transform_up_with_subqueries(|node| bind_plan(node).map(Transformed::yes))?.data))
    }
}

fn bind_plan(node: LogicalPlan) -> Result<LogicalPlan> {
    if matches!(node, LogicalPlan::TableScan(_)) {
        return Ok(node);
    }
    let schema = merge_schema(&node.inputs());
    let names = NamePreserver::new(&node);
    let inputs: Vec<_> = node.inputs().into_iter().cloned().collect();
    let bind_expression = |expr: Expr| bind(named_fractions::mark_as_exact(expr, &Vec::from_iter(&inputs))?, &schema);
    let bind_column = |column: Expr| {
        let name = names.save(&column);
        Ok(Transformed::yes(name.restore(bind_expression(column)?)))
    };
    // The optimiser forgets that a subtotal makes its keys null, so they are hidden from it.
    let bind_grouping_key = |key: Expr| {
        let name = names.save(&key);
        let label = key.schema_name().to_string();
        let opaque = grouping_sets::opaque_key(bind_expression(key)?.unalias(), &label, &schema)?;
        Ok(Transformed::yes(name.restore(opaque)))
    };
    let node = node.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(bind_grouping_key),
        _ => bind_column(expr),
    })?;
    let node = adjust_node(node.data, &schema)?;
    TypeCoercionRewriter::new(&schema).coerce_plan(node)?.recompute_schema()
}

/// Makes the changes that a node needs after its expressions are bound. `schema` is that of its inputs.
fn adjust_node(mut node: LogicalPlan, schema: &DFSchema) -> Result<LogicalPlan> {
    match &mut node {
        LogicalPlan::Union(union) => unify_inputs(union)?,
        LogicalPlan::Join(join) => {
            for (left, right) in &mut join.on {
                if let Some(common) = operands::common_type(&[left.get_type(schema)?, right.get_type(schema)?]) {
                    *left = convert(std::mem::take(left), &common, schema)?;
                    *right = convert(std::mem::take(right), &common, schema)?;
                }
            }
        }
        // VALUES and recursive queries have had their types fixed by the planner.
        LogicalPlan::Values(values) => {
            for (value, field) in values.values.iter_mut().flat_map(|row| row.iter_mut().zip(values.schema.fields())) {
                *value = convert(std::mem::take(value).unalias(), field.data_type(), schema)?;
            }
        }
        LogicalPlan::RecursiveQuery(query) => {
            query.static_term =
                coerce_plan_expr_for_schema(LogicalPlan::clone(&query.static_term), &query.schema)?.into();
        }
        // DataFusion panics on a duplicate key.
        LogicalPlan::Distinct(Distinct::On(distinct)) => {
            let mut seen = HashSet::new();
            distinct.on_expr.retain(|key| seen.insert(key.clone()));
            seen.clear();
            if let Some(keys) = &mut distinct.sort_expr {
                keys.retain(|key| seen.insert(key.expr.clone()));
            }
        }
        _ => {}
    }
    Ok(node)
}

/// Gives a column one type in all inputs, where DataFusion would choose another than Postgres.
fn unify_inputs(union: &mut Union) -> Result<()> {
    for column in 0..union.schema.fields().len() {
        let types = |union: &Union| {
            Vec::from_iter(union.inputs.iter().map(|input| input.schema().field(column).data_type().clone()))
        };
        if types(union).iter().any(DataType::is_decimal) {
            for input in &mut union.inputs {
                if let LogicalPlan::Projection(projection) = &**input
                    && let Some(exact) = exact::literal_as_decimal(&projection.expr[column].clone().unalias())
                {
                    *input = replace_column(input, column, exact)?;
                }
            }
        }
        let Some(common) = operands::common_type(&types(union)) else { continue };
        for input in &mut union.inputs {
            let original = Expr::from(input.schema().qualified_field(column));
            *input = replace_column(input, column, convert(original, &common, input.schema())?)?;
        }
    }
    // The schema is made anew from the inputs, or type coercion would also take the planner's old types into account.
    *union = Union::try_new_with_loose_types(std::mem::take(&mut union.inputs))?;
    Ok(())
}

fn replace_column(plan: &Arc<LogicalPlan>, index: usize, value: Expr) -> Result<Arc<LogicalPlan>> {
    let mut columns: Vec<_> = plan.schema().iter().map(Expr::from).collect();
    let (table, field) = plan.schema().qualified_field(index);
    columns[index] = value.alias_qualified(table.cloned(), field.name());
    Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(columns, Arc::clone(plan))?)))
}
