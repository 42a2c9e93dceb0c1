//! Plans one expression of a stream or a window: from SQL text to DataFusion's logical and physical expressions. Also
//! has [`PlanError`], which whole queries share.

use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use datafusion::common::DFSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, Volatility};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::prelude::SessionConfig;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};
use tidemark_types::{Column, Type, arrow_schema};

use crate::syntax::{self, deep_clone, parse_expression};
use crate::{describe, semantics, session, stored_type};

pub(crate) static SESSION: LazyLock<SessionState> =
    LazyLock::new(|| session(SessionConfig::new(), Arc::default()).state());

/// A mistake in an expression or a query.
#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    /// An unknown name in a stream's or a window's expression.
    #[error("there is no column `{name}`")]
    UnknownColumn { name: String, is_quoted: bool },
    /// A habit from another language, which SQL accepts with another meaning.
    #[error("`{written}` does not do in SQL what it seems to")]
    Slip { written: &'static str, meant: &'static str },
    #[error("unexpected `AS {0}` after the expression")]
    Trailing(String),
    #[error("`{0}()` does not give the same answer twice, so a replay would differ")]
    Volatile(String),
    #[error("an aggregate cannot stand here")]
    MisplacedAggregate,
    #[error("a window cannot compute `{0}`")]
    UnsupportedInWindow(String),
    /// `form` is advice on how to write the call.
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
    /// An unknown name in a whole query. `known` are the columns that could stand there.
    #[error("there is no column `{name}`")]
    NotInQuery { name: String, known: Vec<String> },
    #[error("this SQL {0}")]
    TooComplex(String),
    #[error("this is not one SELECT")]
    NotAQuery,
    #[error("{what} is not supported; {instead}")]
    Unsupported { what: &'static str, instead: &'static str },
    #[error("{0}")]
    Invalid(String),
}

impl From<DataFusionError> for PlanError {
    fn from(error: DataFusionError) -> Self {
        Self::Invalid(describe(&error))
    }
}

impl From<PlanError> for DataFusionError {
    fn from(error: PlanError) -> Self {
        match error {
            PlanError::NotAQuery => syntax::only_queries(),
            other => Self::Plan(other.to_string()),
        }
    }
}

impl PlanError {
    pub(crate) const AS_OF_JOIN: Self = Self::Unsupported {
        what: "`ASOF JOIN`",
        instead: "write `LEFT JOIN LATERAL (SELECT … WHERE b.time <= a.time ORDER BY b.time DESC LIMIT 1) ON true`",
    };
}

pub(crate) fn schema(columns: &[Column]) -> Result<DFSchema, PlanError> {
    // Even a required column counts as nullable: where a row has failed, later expressions read a null in its place.
    let nullable: Vec<_> = columns.iter().map(|column| Column::optional(&column.name, column.ty)).collect();
    Ok(DFSchema::try_from(arrow_schema(&nullable))?)
}

/// Splits `text` into an expression and the name that `AS` gives it.
pub fn split_alias(text: &str) -> Result<(String, Option<String>), PlanError> {
    let parsed = parse_expression(text)?;
    Ok((parsed.expr.to_string(), parsed.alias.map(|alias| alias.value)))
}

pub(crate) fn parse(text: &str) -> Result<ast::Expr, PlanError> {
    let parsed = parse_expression(text)?;
    match parsed.alias {
        Some(alias) => Err(PlanError::Trailing(alias.value)),
        None => Ok(parsed.expr),
    }
}

pub(crate) fn is_scalar(function: &str) -> bool {
    SESSION.scalar_functions().contains_key(function) || syntax::REWRITTEN_FUNCTIONS.contains(&function)
}

/// A planned expression, and the columns that it reads.
pub(crate) struct PhysicalExpression {
    pub columns: Vec<Column>,
    pub schema: DFSchema,
    pub expr: Arc<dyn PhysicalExpr>,
}

pub(crate) fn physical(parsed: &ast::Expr, columns: &[Column]) -> Result<PhysicalExpression, PlanError> {
    let mut parsed = deep_clone(parsed);
    if let ControlFlow::Break(error) = ast::visit_expressions_mut(&mut parsed, |node| resolve(node, columns)) {
        return Err(error);
    }
    let expr = logical(deep_clone(&parsed), &schema(columns)?)?;
    refuse_volatile_functions(&expr)?;
    if expr.exists(|node| Ok(matches!(node, Expr::AggregateFunction(_) | Expr::WindowFunction(_))))? {
        return Err(PlanError::MisplacedAggregate);
    }
    let references = expr.column_refs();
    let is_read = |column: &&Column| references.iter().any(|reference| reference.name == column.name);
    let columns: Vec<_> = columns.iter().filter(is_read).cloned().collect();
    let schema = schema(&columns)?;
    let bound = semantics::bind(expr, &schema)?;
    let stored = stored_type::cast(bound, parsed, &columns, &schema)?;
    // Some functions, `coalesce` among them, exist only as rewrites in the simplifier.
    let expr = SESSION.create_physical_expr(simplifier(&schema).simplify(stored)?, &schema)?;
    Ok(PhysicalExpression { columns, schema, expr })
}

pub(crate) fn simplifier(schema: &DFSchema) -> ExprSimplifier {
    ExprSimplifier::new(SimplifyContext::builder().with_schema(Arc::new(schema.clone())).build())
}

pub(crate) fn logical(mut expr: ast::Expr, schema: &DFSchema) -> Result<Expr, PlanError> {
    syntax::rewrite(&mut expr)?;
    Ok(SESSION.create_logical_expr_from_sql_expr(ast::ExprWithAlias { expr, alias: None }, schema)?)
}

fn refuse_volatile_functions(expr: &Expr) -> Result<(), PlanError> {
    let mut volatile = None;
    expr.exists(|node| {
        if let Expr::ScalarFunction(call) = node
            && call.func.signature().volatility != Volatility::Immutable
        {
            volatile = Some(call.name().to_owned());
        }
        Ok(volatile.is_some())
    })?;
    volatile.map_or(Ok(()), |name| Err(PlanError::Volatile(name)))
}

/// Replaces a name with the column's exact spelling, so that `DOLocationID` needs no quotes.
/// Also refuses common mistakes that would either be accepted or fail with a confusing message.
fn resolve(node: &mut ast::Expr, columns: &[Column]) -> ControlFlow<PlanError> {
    let is_null = |side: &ast::Expr| matches!(side, ast::Expr::Value(value) if value.value == ast::Value::Null);
    match node {
        ast::Expr::Identifier(identifier) => {
            let Some(column) = columns.iter().find(|column| column.name.eq_ignore_ascii_case(&identifier.value)) else {
                let name = identifier.value.clone();
                let is_quoted = identifier.quote_style.is_some();
                return ControlFlow::Break(PlanError::UnknownColumn { name, is_quoted });
            };
            *identifier = ast::Ident::with_quote('"', &column.name);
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
