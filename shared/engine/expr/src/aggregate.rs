//! Plans one call of an aggregate function: from its syntax tree to its function, argument and type.

use datafusion::sql::sqlparser::ast::{self, DuplicateTreatment, FunctionArg, FunctionArgExpr, FunctionArguments};
use tidemark_types::{Column, Type};

use crate::Expression;
use crate::plan::PlanError;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Function {
    Count,
    Sum,
    Min,
    Max,
    Avg,
    Variance(VarianceKind),
    Deviation(VarianceKind),
    Distinct,
    ApproxDistinct,
    /// Holds the fraction of the values that lie below the percentile.
    Percentile(f64),
    /// The first value by event time.
    First,
    Last,
}

/// Whether a variance or deviation is that of a sample or of a whole population.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VarianceKind {
    Sample,
    Population,
}

/// A planned aggregate call. DataFusion evaluates the argument; the window keeps the running result.
#[derive(Clone, Debug)]
pub struct Aggregate {
    /// The call's SQL text, with normalised spacing.
    pub call: String,
    pub function: Function,
    pub argument: Expression,
    /// `FILTER (WHERE …)`.
    pub filter: Option<Expression>,
    pub ty: Type,
}

/// A percentile whose fraction is still to be read from the call.
const ANY_PERCENTILE: Function = Function::Percentile(-1.0);

impl Function {
    /// Looks a function up by its name in Postgres, DataFusion, Spark or DuckDB.
    pub(crate) fn named(name: &str) -> Option<Self> {
        Some(match name {
            "count" => Self::Count,
            "sum" => Self::Sum,
            "min" => Self::Min,
            "max" => Self::Max,
            "avg" | "mean" => Self::Avg,
            "variance" | "var" | "var_samp" | "var_sample" => Self::Variance(VarianceKind::Sample),
            "var_pop" | "var_population" => Self::Variance(VarianceKind::Population),
            "stddev" | "stddev_samp" => Self::Deviation(VarianceKind::Sample),
            "stddev_pop" => Self::Deviation(VarianceKind::Population),
            "approx_distinct" | "approx_count_distinct" => Self::ApproxDistinct,
            "approx_percentile" | "approx_percentile_cont" | "percentile_approx" | "approx_quantile" => ANY_PERCENTILE,
            "approx_median" => Self::Percentile(0.5),
            "first" | "first_value" => Self::First,
            "last" | "last_value" => Self::Last,
            _ => return None,
        })
    }

    /// Whether the result is a number even over no values.
    pub fn is_a_count(self) -> bool {
        matches!(self, Self::Count | Self::Distinct | Self::ApproxDistinct)
    }

    /// Returns `None` if the function cannot take the argument's type.
    fn result_type(self, argument: Type) -> Option<Type> {
        match (self, argument) {
            (Self::Count | Self::Distinct | Self::ApproxDistinct, _) => Some(Type::Int),
            (Self::Sum, Type::Decimal { scale, .. }) => Some(Type::Decimal { precision: Type::MAX_PRECISION, scale }),
            (Self::Sum, ty) => ty.is_numeric().then_some(ty),
            (Self::Avg | Self::Variance(_) | Self::Deviation(_) | Self::Percentile(_), ty) => {
                ty.is_numeric().then_some(Type::Float)
            }
            (Self::Min | Self::Max | Self::First | Self::Last, ty) => (ty != Type::List).then_some(ty),
        }
    }

    /// Returns advice on how to write a valid call.
    fn usage(self) -> &'static str {
        match self {
            Self::Count => "write `count(*)`, `count(x)` or `count(DISTINCT x)`",
            Self::Percentile(_) => {
                "write `approx_percentile(x, 0.95)`, with a number from 0 to 1, or `approx_median(x)`"
            }
            Self::First | Self::Last => "write `first(x)` or `last(x)`; the order is always that of event time",
            _ => "give it one argument, without DISTINCT or ORDER BY",
        }
    }
}

impl Aggregate {
    /// Plans `call` over the stream's `columns`. `named` is the function that the call's name stands for, which its
    /// arguments may still change: `count(DISTINCT x)` turns `Count` into `Distinct`. `time` is the name of the
    /// event-time column, the only one by which `first` and `last` may be ordered.
    pub(crate) fn plan(
        named: Function,
        call: &ast::Function,
        columns: &[Column],
        time: &str,
    ) -> Result<Self, PlanError> {
        let malformed = || PlanError::Call { call: call.to_string(), form: named.usage() };
        let (function, argument) = parse_call(named, call, time).ok_or_else(malformed)?;
        let argument = match argument {
            Some(parsed) => Expression::from_parsed(parsed, columns)?,
            None => Expression::plan("1", columns)?,
        };
        let filter = call.filter.as_ref().map(|filter| Expression::from_parsed(filter, columns)?.into_condition());
        let ty = function.result_type(argument.ty());
        let ty = ty.ok_or_else(|| PlanError::Argument { function: call.name.to_string(), ty: argument.ty() })?;
        Ok(Self { call: call.to_string(), function, argument, filter: filter.transpose()?, ty })
    }

    /// Returns the column from which a [`Formula`](crate::Formula) reads this aggregate's result.
    pub fn column(&self, index: usize) -> Column {
        Column::optional(&format!("_{index}"), self.ty)
    }
}

/// Returns the function and its argument, which `count(*)` lacks. Returns `None` if the call has a part that a window
/// would ignore, such as `IGNORE NULLS` or the `DISTINCT` of a `sum`.
fn parse_call<'a>(named: Function, call: &'a ast::Function, time: &str) -> Option<(Function, Option<&'a ast::Expr>)> {
    let FunctionArguments::List(list) = &call.args else { return None };
    let is_event_order = |clause: &ast::FunctionArgumentClause| {
        let written = clause.to_string().replace('"', "");
        matches!(named, Function::First | Function::Last)
            && written.trim_end_matches(" ASC").eq_ignore_ascii_case(&format!("ORDER BY {time}"))
    };
    if call.null_treatment.is_some() || !list.clauses.iter().all(is_event_order) {
        return None;
    }
    let positional = |argument: &'a FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(Some(expr)),
        FunctionArg::Unnamed(FunctionArgExpr::Wildcard) => Some(None),
        _ => None,
    };
    let arguments: Vec<_> = list.args.iter().map(positional).collect::<Option<_>>()?;
    let percentile = |fraction: &ast::Expr| {
        let fraction: f64 = fraction.to_string().parse().ok()?;
        (0.0..=1.0).contains(&fraction).then_some(Function::Percentile(fraction))
    };
    let is_distinct = list.duplicate_treatment == Some(DuplicateTreatment::Distinct);
    match (named, is_distinct, arguments.as_slice(), call.within_group.as_slice()) {
        (Function::Count, false, [None], []) => Some((named, None)),
        (Function::Count, true, &[Some(value)], []) => Some((Function::Distinct, Some(value))),
        (ANY_PERCENTILE, false, &[Some(value), Some(fraction)], []) => Some((percentile(fraction)?, Some(value))),
        (ANY_PERCENTILE, false, &[Some(fraction)], [order]) if !order.to_string().contains(" DESC") => {
            Some((percentile(fraction)?, Some(&order.expr)))
        }
        (_, false, &[Some(value)], []) if named != ANY_PERCENTILE => Some((named, Some(value))),
        _ => None,
    }
}
