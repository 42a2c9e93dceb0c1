use datafusion::logical_expr::Expr;
use tidemark_values::{Column, Type};

use crate::Expression;
use crate::plan::{self, PlanError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Count,
    Sum,
    Min,
    Max,
    Avg,
}

impl Function {
    const ALL: [Self; 5] = [Self::Count, Self::Sum, Self::Min, Self::Max, Self::Avg];

    pub fn name(self) -> &'static str {
        match self {
            Self::Count => "count",
            Self::Sum => "sum",
            Self::Min => "min",
            Self::Max => "max",
            Self::Avg => "avg",
        }
    }

    fn result(self, argument: Type) -> Option<Type> {
        match (self, argument) {
            (Self::Count, _) => Some(Type::Int),
            (Self::Sum, Type::Decimal { scale, .. }) => Some(Type::Decimal { precision: Type::MAX_PRECISION, scale }),
            (Self::Sum, ty) => ty.is_numeric().then_some(ty),
            (Self::Avg, ty) => ty.is_numeric().then_some(Type::Float),
            (Self::Min | Self::Max, ty) => (ty != Type::List).then_some(ty),
        }
    }
}

/// One call of an aggregate function. DataFusion evaluates its argument; the window keeps the running result.
#[derive(Clone, Debug)]
pub struct Aggregate {
    pub function: Function,
    pub argument: Expression,
    /// `FILTER (WHERE …)`.
    pub filter: Option<Expression>,
    pub ty: Type,
}

impl Aggregate {
    pub fn plan(text: &str, columns: &[Column]) -> Result<Self, PlanError> {
        let Expr::AggregateFunction(call) = plan::logical(text, columns)?.unalias() else {
            return Err(PlanError::NotAnAggregate);
        };
        let function = Function::ALL.into_iter().find(|function| function.name() == call.func.name());
        let (Some(function), [argument], false) = (function, call.params.args.as_slice(), call.params.distinct) else {
            return Err(PlanError::NotAnAggregate);
        };
        let argument = Expression::from_logical(argument.clone(), columns)?;
        let filter = call.params.filter.map(|filter| Expression::from_logical(*filter, columns)?.into_condition());
        let ty = function.result(argument.ty());
        let ty = ty.ok_or(PlanError::Argument { function: function.name(), ty: argument.ty() })?;
        Ok(Self { function, argument, filter: filter.transpose()?, ty })
    }
}
