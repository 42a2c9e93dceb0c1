//! Parses SQL text into a syntax tree, rewritten so that DataFusion's planner reads it as Postgres would.

mod complexity;
mod dialect;
mod rewrite;
mod using;

use std::ops::ControlFlow;

use complexity::parse_within_limits;
pub(crate) use complexity::{deep_clone, on_deep_stack};
use datafusion::common::{DataFusionError, plan_datafusion_err};
use datafusion::sql::parser::{DFParser, DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::{self, Visit, Visitor};
use datafusion::sql::sqlparser::tokenizer::Token;
use dialect::TidemarkDialect;
pub(crate) use rewrite::{REWRITTEN_FUNCTIONS, rewrite};

use crate::PlanError;
use crate::explain::syntax_error;

/// A statement before rewriting. Visiting it looks through DataFusion's `EXPLAIN` to the `sqlparser`
/// statement inside.
struct ParsedStatement(Statement);

impl ParsedStatement {
    fn innermost(statement: &Statement) -> Option<&ast::Statement> {
        match statement {
            Statement::Statement(statement) => Some(statement),
            Statement::Explain(explain) => Self::innermost(&explain.statement),
            _ => None,
        }
    }
}

impl Visit for ParsedStatement {
    fn visit<V: Visitor>(&self, visitor: &mut V) -> ControlFlow<V::Break> {
        Self::innermost(&self.0).map_or(ControlFlow::Continue(()), |statement| statement.visit(visitor))
    }
}

/// Parses a query, or a read-only statement such as `EXPLAIN` or `SHOW TABLES`, ready to be planned.
pub fn parse_statement(sql: &str) -> Result<Statement, DataFusionError> {
    let mut whole = parse_as_written(sql)?;
    let mut statement = &mut whole;
    while let Statement::Explain(explain) = statement {
        statement = &mut explain.statement;
    }
    let Statement::Statement(statement) = statement else { return Err(only_queries()) };
    match &mut **statement {
        ast::Statement::Query(query) => rewrite(query)?,
        ast::Statement::Explain { statement, .. } if matches!(**statement, ast::Statement::Query(_)) => {
            rewrite(statement)?
        }
        ast::Statement::ExplainTable { .. }
        | ast::Statement::ShowTables { .. }
        | ast::Statement::ShowColumns { .. }
        | ast::Statement::ShowCreate { .. }
        | ast::Statement::ShowFunctions { .. }
        | ast::Statement::ShowVariable { .. } => {}
        _ => return Err(only_queries()),
    }
    Ok(whole)
}

pub(crate) fn only_queries() -> DataFusionError {
    plan_datafusion_err!("this is not one SELECT; only queries can be run, and tables change by loads and models")
}

/// Parses one query. The caller must still [rewrite](rewrite()) it.
pub(crate) fn parse_query(sql: &str) -> Result<Box<ast::Query>, PlanError> {
    let Statement::Statement(statement) = parse_as_written(sql)? else { return Err(PlanError::NotAQuery) };
    match *statement {
        ast::Statement::Query(query) => Ok(query),
        _ => Err(PlanError::NotAQuery),
    }
}

/// Parses one expression. The caller must still [rewrite](rewrite()) it.
pub(crate) fn parse_expression(text: &str) -> Result<ast::ExprWithAlias, PlanError> {
    parse_within_limits(text, |text| with_parser(text, DFParser::parse_into_expr))
}

fn parse_as_written(sql: &str) -> Result<Statement, PlanError> {
    let parse_one = |parser: &mut DFParser<'_>| {
        let statement = parser.parse_statement()?;
        let has_semicolon = parser.parser.consume_token(&Token::SemiColon);
        while parser.parser.consume_token(&Token::SemiColon) {}
        match parser.parser.peek_token() {
            end if end.token == Token::EOF => Ok(Some(statement)),
            _ if has_semicolon => Ok(None),
            other => Ok(parser.parser.expected("end of statement", other)?),
        }
    };
    let parse = |sql: &str| with_parser(sql, parse_one)?.map(ParsedStatement).ok_or(PlanError::NotAQuery);
    Ok(parse_within_limits(sql, parse)?.0)
}

fn with_parser<'a, T>(
    text: &'a str,
    parse: impl FnOnce(&mut DFParser<'a>) -> Result<T, DataFusionError>,
) -> Result<T, PlanError> {
    let parser = DFParserBuilder::new(text).with_dialect(&TidemarkDialect).build();
    parser.and_then(|mut parser| parse(&mut parser)).map_err(|error| PlanError::Invalid(syntax_error(&error, text)))
}

/// Builds a call of the function `name`.
fn call(name: &str, arguments: Vec<ast::Expr>) -> ast::Expr {
    let unnamed = |argument| ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(argument));
    let args = arguments.into_iter().map(unnamed).collect();
    ast::Expr::Function(ast::Function {
        name: vec![ast::Ident::new(name)].into(),
        uses_odbc_syntax: false,
        parameters: ast::FunctionArguments::None,
        args: ast::FunctionArguments::List(ast::FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}
