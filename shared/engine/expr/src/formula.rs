//! Plans a *formula*, which is one entry of a window's `select`. Takes its SQL text, and gives the aggregates to
//! compute and an expression over their results.
//!
//! Each aggregate call is replaced with a column that is named after the aggregate's index. So `sum(a) / count(*)`
//! becomes the aggregates `sum(a)` and `count(*)`, and the expression `_0 / _1`.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast;
use tidemark_types::{Column, Type};

use crate::plan::{self, PlanError};
use crate::{Aggregate, Expression, Function};

#[derive(Clone, Debug)]
pub struct Formula {
    /// The expression over the [results](Aggregate::column) of the window's aggregates, and the window's own columns.
    pub expression: Expression,
    /// The index of the aggregate, if the formula is a single aggregate call.
    pub sole_aggregate: Option<usize>,
}

impl Formula {
    /// Plans a formula, and adds its aggregate calls to `aggregates` unless they are already there.
    ///
    /// Inside a call, names refer to `inputs`, the stream's columns, of which `time_column` has the event time.
    /// Outside, they refer to `output_columns`: the columns of the group, and the earlier entries of `select`.
    pub fn plan(
        text: &str,
        inputs: &[Column],
        time_column: &str,
        output_columns: &[Column],
        aggregates: &mut Vec<Aggregate>,
    ) -> Result<Self, PlanError> {
        let mut expr = plan::parse(text)?;
        let extracted = ast::visit_expressions_mut(&mut expr, |node| {
            match extract_aggregate(node, inputs, time_column, aggregates) {
                Ok(()) => ControlFlow::Continue(()),
                // Inner calls are replaced first, so `sum(max(a))` fails as `sum(_0)`, for the unknown column `_0`.
                Err(PlanError::UnknownColumn { name, .. }) if aggregate_index(&name).is_some() => {
                    ControlFlow::Break(PlanError::MisplacedAggregate)
                }
                Err(error) => ControlFlow::Break(error),
            }
        });
        if let ControlFlow::Break(error) = extracted {
            return Err(error);
        }

        let results = aggregates.iter().enumerate().map(|(index, aggregate)| aggregate.column(index));
        let columns: Vec<_> = results.chain(output_columns.iter().cloned()).collect();
        let is_input = |name: &str| inputs.iter().any(|input| input.name.eq_ignore_ascii_case(name));
        let expression = Expression::from_parsed(&expr, &columns).map_err(|error| match error {
            PlanError::UnknownColumn { name, .. } if is_input(&name) => PlanError::Ungrouped(name),
            other => other,
        })?;
        let sole_aggregate = if let ast::Expr::Identifier(name) = &expr { aggregate_index(&name.value) } else { None };
        Ok(Self { expression, sole_aggregate })
    }

    pub fn ty(&self) -> Type {
        self.expression.ty()
    }

    /// The indices of the aggregates that the formula reads.
    pub fn aggregates(&self) -> impl Iterator<Item = usize> {
        self.expression.columns().iter().filter_map(|column| aggregate_index(&column.name))
    }
}

/// The inverse of [`Aggregate::column`].
fn aggregate_index(column: &str) -> Option<usize> {
    column.strip_prefix('_')?.parse().ok()
}

/// If `node` is a call of an aggregate, adds that to `aggregates` and replaces the call with the column of its result.
fn extract_aggregate(
    node: &mut ast::Expr,
    inputs: &[Column],
    time_column: &str,
    aggregates: &mut Vec<Aggregate>,
) -> Result<(), PlanError> {
    let ast::Expr::Function(call) = &*node else { return Ok(()) };
    let name = call.name.to_string().to_lowercase();
    let Some(function) = Function::named(&name) else {
        return if plan::is_scalar(&name) { Ok(()) } else { Err(PlanError::UnsupportedInWindow(name)) };
    };
    if call.over.is_some() {
        return Err(PlanError::UnsupportedInWindow("OVER".to_owned()));
    }
    let aggregate = Aggregate::plan(function, call, inputs, time_column)?;
    let existing = aggregates.iter().position(|earlier| earlier.call == aggregate.call);
    let index = existing.unwrap_or(aggregates.len());
    *node = ast::Expr::Identifier(ast::Ident::with_quote('"', aggregate.column(index).name));
    if existing.is_none() {
        aggregates.push(aggregate);
    }
    Ok(())
}
