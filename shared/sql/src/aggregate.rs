use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArguments};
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
        let ast::Expr::Function(call @ ast::Function { over: None, null_treatment: None, .. }) =
            &plan::parse(text, columns)?
        else {
            return Err(PlanError::NotAnAggregate);
        };
        let function =
            Function::ALL.into_iter().find(|function| call.name.to_string().eq_ignore_ascii_case(function.name()));
        let function = function.ok_or(PlanError::NotAnAggregate)?;
        let argument = match only_argument(call) {
            Some(FunctionArgExpr::Expr(argument)) => Expression::from_parsed(argument, columns)?,
            Some(FunctionArgExpr::Wildcard) if function == Function::Count => Expression::plan("1", columns)?,
            _ => return Err(PlanError::NotAnAggregate),
        };
        let filter = call.filter.as_ref().map(|filter| Expression::from_parsed(filter, columns)?.into_condition());
        let ty = function.result(argument.ty());
        let ty = ty.ok_or(PlanError::Argument { function: function.name(), ty: argument.ty() })?;
        Ok(Self { function, argument, filter: filter.transpose()?, ty })
    }
}

/// `None` if the call has anything else, such as `DISTINCT` or `ORDER BY`, which must not be ignored.
fn only_argument(call: &ast::Function) -> Option<&FunctionArgExpr> {
    let FunctionArguments::List(list) = &call.args else { return None };
    let is_plain = list.duplicate_treatment.is_none() && list.clauses.is_empty() && call.within_group.is_empty();
    match list.args.as_slice() {
        [FunctionArg::Unnamed(argument)] if is_plain => Some(argument),
        _ => None,
    }
}
