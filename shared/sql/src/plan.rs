//! From SQL text to DataFusion's logical and physical expressions.

use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use datafusion::common::DFSchema;
use datafusion::common::config::Dialect;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::DataFusionError;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, Volatility};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::BinaryExpr;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};
use tidemark_values::{Column, Type, arrow_schema};

use crate::complexity::{deep_clone, parse_within_limits};

pub(crate) static SESSION: LazyLock<SessionState> = LazyLock::new(|| {
    let mut session = SessionStateBuilder::new().with_default_features();
    session.scalar_functions().get_or_insert_default().extend(crate::functions::functions().map(Arc::new));
    session.build()
});

/// A mistake in an expression.
#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    #[error("there is no column `{name}`")]
    UnknownColumn { name: String, is_quoted: bool },
    #[error("`{written}` does not do in SQL what it seems to")]
    Slip { written: &'static str, meant: &'static str },
    #[error("unexpected `AS {0}` after the expression")]
    Trailing(String),
    #[error("`{0}()` does not give the same answer twice, so a replay would differ")]
    Volatile(String),
    #[error("an aggregate cannot stand here")]
    MisplacedAggregate,
    #[error("a window cannot compute `{0}`")]
    UnknownAggregate(String),
    #[error("`{call}` is not a call that a window can compute")]
    Call { call: String, form: &'static str },
    #[error("`{0}` is neither in `by` nor inside an aggregate")]
    Ungrouped(String),
    #[error("`{function}` cannot take a value of type {ty}")]
    Argument { function: String, ty: Type },
    #[error("the result has the type {0}, which no column can hold")]
    ResultType(String),
    #[error("a condition must be true or false, but this has the type {0}")]
    NotACondition(Type),
    #[error("there is no column `{name}`")]
    NotInQuery { name: String, known: Vec<String> },
    #[error("this SQL {0}")]
    TooComplex(String),
    #[error("this is not one SELECT")]
    NotAQuery,
    #[error("{0}")]
    Invalid(String),
}

impl From<DataFusionError> for PlanError {
    fn from(error: DataFusionError) -> Self {
        Self::Invalid(describe(&error))
    }
}

/// DataFusion's message without its wrapping, its back trace and its lists of candidates.
pub fn describe(error: &DataFusionError) -> String {
    let message = match error.find_root() {
        DataFusionError::SQL(error, _) => error.to_string(),
        other => other.message().into_owned(),
    };
    let lines = message.lines().take_while(|line| !line.trim().is_empty() && !line.contains("Candidate functions"));
    lines.map(str::trim).collect::<Vec<_>>().join(". ").replace("sql parser error: ", "")
}

pub(crate) fn schema(columns: &[Column]) -> Result<DFSchema, PlanError> {
    // A failed row is null in the columns derived from it, so the planner may assume nothing.
    let nullable: Vec<_> = columns.iter().map(|column| Column::optional(&column.name, column.ty)).collect();
    Ok(DFSchema::try_from(arrow_schema(&nullable))?)
}

/// An expression, and the name that `AS` gives it.
pub fn split_alias(text: &str) -> Result<(String, Option<String>), PlanError> {
    let parsed = parse_with_alias(text)?;
    Ok((parsed.expr.to_string(), parsed.alias.map(|alias| alias.value)))
}

fn parse_with_alias(text: &str) -> Result<ast::ExprWithAlias, PlanError> {
    parse_within_limits(text, |text| Ok(SESSION.sql_to_expr_with_alias(text, &Dialect::Generic)?))
}

pub(crate) fn parse(text: &str) -> Result<ast::Expr, PlanError> {
    let parsed = parse_with_alias(text)?;
    parsed.alias.map_or(Ok(parsed.expr), |alias| Err(PlanError::Trailing(alias.value)))
}

pub(crate) fn is_scalar(function: &str) -> bool {
    SESSION.scalar_functions().contains_key(function)
}

/// The expression with its columns spelled exactly.
fn resolved(mut expr: ast::Expr, columns: &[Column]) -> Result<ast::Expr, PlanError> {
    let mut types = Vec::new();
    if let ControlFlow::Break(error) = ast::visit_expressions_mut(&mut expr, |node| resolve(node, columns, &mut types))
    {
        return Err(error);
    }
    if types.iter().any(|ty| matches!(ty, Type::Decimal { .. })) && !types.contains(&Type::Float) {
        let _ = ast::visit_expressions_mut(&mut expr, exact_fraction);
    }
    Ok(expr)
}

/// DataFusion reads `1.5` as a float, which would take `price * 1.5` off by a cent.
fn exact_fraction(node: &mut ast::Expr) -> ControlFlow<()> {
    if let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) = node
        && let Some((whole, fraction)) = digits.split_once('.').filter(|_| !digits.contains(['e', 'E']))
    {
        let cast = format!("CAST('{digits}' AS DECIMAL({}, {}))", whole.len() + fraction.len(), fraction.len());
        if let Ok(exact) = SESSION.sql_to_expr(&cast, &Dialect::Generic) {
            *node = exact;
        }
    }
    ControlFlow::Continue(())
}

pub(crate) fn logical(expr: &ast::Expr, columns: &[Column]) -> Result<Expr, PlanError> {
    let parsed = ast::ExprWithAlias { expr: resolved(deep_clone(expr), columns)?, alias: None };
    let expr = SESSION.create_logical_expr_from_sql_expr(parsed, &schema(columns)?)?;
    let mut volatile = None;
    expr.exists(|node| {
        if let Expr::ScalarFunction(call) = node
            && call.func.signature().volatility != Volatility::Immutable
        {
            volatile = Some(call.name().to_owned());
        }
        Ok(volatile.is_some())
    })?;
    volatile.map_or(Ok(expr), |name| Err(PlanError::Volatile(name)))
}

/// Spells a column exactly, so that `DOLocationID` needs no quotes, and notes its type. Also stops the slips that
/// would plan, or would fail with a baffling message.
fn resolve(node: &mut ast::Expr, columns: &[Column], types: &mut Vec<Type>) -> ControlFlow<PlanError> {
    let is_null = |side: &ast::Expr| matches!(side, ast::Expr::Value(value) if value.value == ast::Value::Null);
    match node {
        ast::Expr::Identifier(identifier) => {
            let Some(column) = columns.iter().find(|column| column.name.eq_ignore_ascii_case(&identifier.value)) else {
                let (name, is_quoted) = (identifier.value.clone(), identifier.quote_style.is_some());
                return ControlFlow::Break(PlanError::UnknownColumn { name, is_quoted });
            };
            *identifier = ast::Ident::with_quote('"', &column.name);
            types.push(column.ty);
        }
        ast::Expr::BinaryOp { left, op: BinaryOperator::Eq | BinaryOperator::NotEq, right }
            if is_null(left) || is_null(right) =>
        {
            return ControlFlow::Break(PlanError::Slip { written: "= NULL", meant: "IS NULL` or `IS NOT NULL" });
        }
        ast::Expr::BinaryOp { op: BinaryOperator::PGOverlap, .. } => {
            return ControlFlow::Break(PlanError::Slip { written: "&&", meant: "AND" });
        }
        _ => {}
    }
    ControlFlow::Continue(())
}

pub(crate) fn physical(expr: Expr, schema: &DFSchema) -> Result<Arc<dyn PhysicalExpr>, PlanError> {
    if expr.exists(|node| Ok(matches!(node, Expr::AggregateFunction(_) | Expr::WindowFunction(_))))? {
        return Err(PlanError::MisplacedAggregate);
    }
    // Some functions, `coalesce` among them, exist only as rewrites in the simplifier.
    let simplifier = ExprSimplifier::new(SimplifyContext::builder().with_schema(Arc::new(schema.clone())).build());
    let expr = simplifier.simplify(simplifier.coerce(expr, schema)?)?;
    Ok(SESSION.create_physical_expr(expr, schema)?.transform_up(fail_on_overflow)?.data)
}

/// Left alone, DataFusion's integer arithmetic wraps around.
fn fail_on_overflow(node: Arc<dyn PhysicalExpr>) -> Result<Transformed<Arc<dyn PhysicalExpr>>, DataFusionError> {
    Ok(match node.downcast_ref::<BinaryExpr>() {
        Some(binary) => Transformed::yes(Arc::new(binary.clone().with_fail_on_overflow(true))),
        None => Transformed::no(node),
    })
}
