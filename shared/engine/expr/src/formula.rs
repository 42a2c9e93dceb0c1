//! Plans a window's output column, which is an aggregate or arithmetic on several: from SQL text to
//! the aggregates to compute and an expression over their results.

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
    pub only: Option<usize>,
}

impl Formula {
    /// Plans a formula, and adds its aggregate calls to `aggregates` unless they are already there.
    /// Inside a call, names refer to `inputs`, among which `time` is the event time; outside, to `known`.
    pub fn plan(
        text: &str,
        (inputs, time): (&[Column], &str),
        known: &[Column],
        aggregates: &mut Vec<Aggregate>,
    ) -> Result<Self, PlanError> {
        let mut expr = plan::parse(text)?;
        let lifted = ast::visit_expressions_mut(&mut expr, |node| match lift(node, inputs, time, aggregates) {
            Ok(()) => ControlFlow::Continue(()),
            // Inner calls are lifted first, so an outer one finds their results where it expects inputs.
            Err(PlanError::UnknownColumn { name, .. }) if aggregate_index(&name).is_some() => {
                ControlFlow::Break(PlanError::MisplacedAggregate)
            }
            Err(error) => ControlFlow::Break(error),
        });
        if let ControlFlow::Break(error) = lifted {
            return Err(error);
        }

        let results = aggregates.iter().enumerate().map(|(index, aggregate)| aggregate.column(index));
        let columns: Vec<_> = results.chain(known.iter().cloned()).collect();
        let is_input = |name: &str| inputs.iter().any(|input| input.name.eq_ignore_ascii_case(name));
        let expression = Expression::from_parsed(&expr, &columns).map_err(|error| match error {
            PlanError::UnknownColumn { name, .. } if is_input(&name) => PlanError::Ungrouped(name),
            other => other,
        })?;
        let only = if let ast::Expr::Identifier(name) = &expr { aggregate_index(&name.value) } else { None };
        Ok(Self { expression, only })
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

/// Replaces a call of an aggregate with the column of its result.
fn lift(node: &mut ast::Expr, inputs: &[Column], time: &str, aggregates: &mut Vec<Aggregate>) -> Result<(), PlanError> {
    let ast::Expr::Function(call) = &*node else { return Ok(()) };
    let name = call.name.to_string().to_lowercase();
    let Some(function) = Function::named(&name) else {
        return if plan::is_scalar(&name) { Ok(()) } else { Err(PlanError::UnknownAggregate(name)) };
    };
    if call.over.is_some() {
        return Err(PlanError::UnknownAggregate("OVER".to_owned()));
    }
    let aggregate = Aggregate::plan(function, call, inputs, time)?;
    let existing = aggregates.iter().position(|known| known.call == aggregate.call);
    let index = existing.unwrap_or(aggregates.len());
    *node = ast::Expr::Identifier(ast::Ident::with_quote('"', aggregate.column(index).name));
    if existing.is_none() {
        aggregates.push(aggregate);
    }
    Ok(())
}
