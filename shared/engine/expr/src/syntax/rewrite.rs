//! Rewrites a syntax tree in place: constructs that DataFusion lacks or misreads become ones that it has.

use std::ops::ControlFlow;

use chrono::NaiveDate;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CharacterLength, DataType, Expr, FunctionArg, FunctionArgExpr, FunctionArguments,
    JoinOperator, LimitClause, SetExpr, TableFactor, TimezoneInfo, Value, VisitMut, VisitorMut,
};

use super::{call, deep_clone, using};
use crate::PlanError;
use crate::semantics::{COALESCE_DATES, LONG_FRACTION, TIMEZONE};

const MOD: &str = "mod";
const CEILING: &str = "ceiling";
const DATE: &str = "date";
/// The functions that exist only as rewrites.
pub(crate) const REWRITTEN_FUNCTIONS: [&str; 3] = [MOD, CEILING, DATE];
/// A float holds any number of this many digits.
const FLOAT_DIGITS: usize = 15;

pub(crate) fn rewrite(tree: &mut impl VisitMut) -> Result<(), PlanError> {
    tree.visit(&mut Rewriter).break_value().map_or(Ok(()), Err)
}

struct Rewriter;

impl VisitorMut for Rewriter {
    type Break = PlanError;

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<PlanError> {
        break_on_error(fetch_as_limit(query))?;
        break_on_error(merge_using_columns(&mut query.body, query.order_by.as_mut()))
    }

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<PlanError> {
        let mut joins = select.from.iter().flat_map(|table| &table.joins);
        if joins.any(|join| matches!(join.join_operator, JoinOperator::AsOf { .. })) {
            return ControlFlow::Break(PlanError::AS_OF_JOIN);
        }
        if select.top.is_some() {
            return ControlFlow::Break(PlanError::Unsupported { what: "`TOP`", instead: "end the query with `LIMIT`" });
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<PlanError> {
        let (what, instead) = match table {
            TableFactor::Table { args: Some(arguments), .. } => {
                let _ = ast::visit_expressions_mut(arguments, in_nanoseconds);
                return ControlFlow::Continue(());
            }
            TableFactor::Function { name, .. } if name.to_string().eq_ignore_ascii_case("unnest") => {
                ("`LATERAL unnest`", "leave out the word LATERAL")
            }
            TableFactor::Pivot { .. } => {
                ("`PIVOT`", "write a column like `sum(x) FILTER (WHERE k = 'a')` for each value")
            }
            TableFactor::Unpivot { .. } => ("`UNPIVOT`", "write a `UNION ALL` with a SELECT for each column"),
            TableFactor::Table { sample: Some(_), .. } => ("`TABLESAMPLE`", "write `WHERE random() < 0.1`"),
            _ => return ControlFlow::Continue(()),
        };
        ControlFlow::Break(PlanError::Unsupported { what, instead })
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<PlanError> {
        if let Some(replacement) = replacement(expr) {
            *expr = replacement;
        }
        ControlFlow::Continue(())
    }
}

fn break_on_error(outcome: Result<(), PlanError>) -> ControlFlow<PlanError> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

/// Returns the expression that replaces `expr`, if any. In that case the operands are moved out of `expr`.
fn replacement(expr: &mut Expr) -> Option<Expr> {
    Some(match expr {
        // The parser takes `^` for XOR, but in Postgres it is a power.
        Expr::BinaryOp { left, op: BinaryOperator::BitwiseXor, right } => call("power", vec![take(left), take(right)]),
        Expr::AtTimeZone { timestamp, time_zone } => call(TIMEZONE, vec![take(time_zone), take(timestamp)]),
        Expr::Value(ast::ValueWithSpan { value: Value::Number(digits, _), .. }) if is_long_fraction(digits) => {
            call(LONG_FRACTION, vec![Expr::value(Value::SingleQuotedString(digits.replace('_', "")))])
        }
        Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => in_list(left, right, false)?,
        Expr::AllOp { left, compare_op: BinaryOperator::NotEq, right } => in_list(left, right, true)?,
        Expr::Cast { data_type: DataType::Varchar(Some(CharacterLength::IntegerLength { length, .. })), .. } => {
            let length = Expr::value(Value::Number(length.to_string(), false));
            call("left", vec![take(expr), length])
        }
        Expr::Function(function) if function.over.is_none() => {
            let name = function.name.to_string().to_lowercase();
            call_replacement(&name, &mut positional_arguments(function)?)?
        }
        _ => return None,
    })
}

fn call_replacement(name: &str, arguments: &mut [&mut Expr]) -> Option<Expr> {
    let is_date = |argument: &&mut Expr| match argument {
        Expr::Value(ast::ValueWithSpan { value: Value::SingleQuotedString(text), .. }) => {
            text.get(..10).is_some_and(|start| start.parse::<NaiveDate>().is_ok())
        }
        _ => false,
    };
    Some(match (name, arguments) {
        (MOD, [left, right]) => {
            Expr::BinaryOp { left: take(left).into(), op: BinaryOperator::Modulo, right: take(right).into() }
        }
        (CEILING, [number]) => call("ceil", vec![take(number)]),
        (DATE, [time]) => cast(take(time), DataType::Date),
        ("date_trunc", [unit, time, zone]) => {
            let instant = cast(take(time), DataType::Timestamp(None, TimezoneInfo::Tz));
            let local = call(TIMEZONE, vec![deep_clone(zone), instant]);
            call(TIMEZONE, vec![take(zone), call("date_trunc", vec![take(unit), local])])
        }
        ("coalesce", all) if all.iter().any(is_date) => {
            call(COALESCE_DATES, all.iter_mut().map(|argument| take(argument)).collect())
        }
        _ => return None,
    })
}

fn cast(value: Expr, data_type: DataType) -> Expr {
    Expr::Cast { kind: ast::CastKind::Cast, expr: value.into(), data_type, array: false, format: None }
}

/// Turns `x = ANY ([1, 2])` into `x IN (1, 2)`, or with `negated`, `x <> ALL ([1, 2])` into `x NOT IN (1, 2)`. `None`
/// unless the array is written out and has items.
fn in_list(value: &mut Expr, array: &mut Expr, negated: bool) -> Option<Expr> {
    let Expr::Array(ast::Array { elem: items, .. }) = array else { return None };
    if items.is_empty() {
        return None;
    }
    Some(Expr::InList { expr: take(value).into(), list: std::mem::take(items), negated })
}

/// DataFusion's table functions take timestamps only in nanoseconds.
fn in_nanoseconds(expr: &mut Expr) -> ControlFlow<()> {
    if let Expr::Cast { data_type, .. } | Expr::TypedString(ast::TypedString { data_type, .. }) = expr
        && let DataType::Timestamp(precision, _) = data_type
    {
        *precision = Some(9);
    }
    ControlFlow::Continue(())
}

fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(Value::Null))
}

fn positional_arguments(function: &mut ast::Function) -> Option<Vec<&mut Expr>> {
    let FunctionArguments::List(list) = &mut function.args else { return None };
    let arguments = list.args.iter_mut().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    arguments.collect()
}

/// Whether DataFusion would read the number as a float, and lose digits.
fn is_long_fraction(number: &str) -> bool {
    let digits = number.trim_matches(['0', '.']).bytes().filter(u8::is_ascii_digit).count();
    digits > FLOAT_DIGITS && number.parse::<u64>().is_err() && !number.contains(['e', 'E', '_'])
}

fn fetch_as_limit(query: &mut ast::Query) -> Result<(), PlanError> {
    let Some(fetch) = query.fetch.take() else { return Ok(()) };
    let clause =
        query.limit_clause.get_or_insert(LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() });
    match clause {
        LimitClause::LimitOffset { limit: limit @ None, .. } if !fetch.with_ties && !fetch.percent => {
            *limit = Some(fetch.quantity.unwrap_or_else(|| Expr::value(Value::Number("1".to_owned(), false))));
            Ok(())
        }
        _ => Err(PlanError::Unsupported {
            what: "this form of `FETCH`",
            instead: "write `LIMIT`, or filter by `rank()`",
        }),
    }
}

fn merge_using_columns(body: &mut SetExpr, order_by: Option<&mut ast::OrderBy>) -> Result<(), PlanError> {
    match body {
        SetExpr::Select(select) => using::merge(select, order_by),
        SetExpr::SetOperation { left, right, .. } => {
            merge_using_columns(left, None)?;
            merge_using_columns(right, None)
        }
        _ => Ok(()),
    }
}
