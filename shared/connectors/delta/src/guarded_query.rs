//! Runs untrusted SQL, from somebody who may only read. Takes a query and its parameters, checks them, and gives rows.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::{ParamValues, ScalarValue, plan_err};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, Visit, Visitor};
use serde_json::Value;

use crate::{QueryRows, Session, SqlError};

const MAX_DEPTH: usize = 200;
/// The greatest length that `lpad` and `rpad` may pad to.
const MAX_PADDING: u64 = 1000;
/// One call of these functions can allocate gigabytes outside the memory pool. Refusing the call tells the user more
/// than a killed process would.
const UNBOUNDED_FUNCTIONS: [&str; 5] = ["repeat", "array_repeat", "array_resize", "range", "generate_series"];

impl Session {
    /// `parameters` is a list for `$1`, `$2` and so on, or an object for `$name`. They are bound as values, after
    /// parsing.
    pub async fn run_guarded(&self, sql: &str, parameters: &Value) -> Result<QueryRows, SqlError> {
        let parsed = tidemark_expr::parse_statement(sql)?;
        let mut statement = &parsed;
        while let Statement::Explain(explain) = statement {
            statement = &explain.statement;
        }
        let Statement::Statement(statement) = statement else { return plan_err!("only queries can be run") };
        if let ControlFlow::Break(why) = statement.visit(&mut ExpressionLimits { depth: 0 }) {
            return plan_err!("{why}");
        }
        for name in UNBOUNDED_FUNCTIONS {
            self.context.deregister_udf(name);
        }
        let query = self.plan(parsed).await?;
        query.with_param_values(param_values(parameters)?)?.execute_stream().await
    }
}

/// Refuses expressions that are nested too deeply, and padding to an unbounded length.
struct ExpressionLimits {
    depth: usize,
}

impl Visitor for ExpressionLimits {
    type Break = String;

    fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<String> {
        self.depth += 1;
        match expr {
            _ if self.depth > MAX_DEPTH => ControlFlow::Break(format!("an expression is nested over {MAX_DEPTH} deep")),
            ast::Expr::Function(call) if pads_without_bound(call) => {
                ControlFlow::Break(format!("the length in `{}` must be a number up to {MAX_PADDING}", call.name))
            }
            _ => ControlFlow::Continue(()),
        }
    }

    fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<String> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}

fn pads_without_bound(call: &ast::Function) -> bool {
    let name = call.name.0.last().and_then(|part| part.as_ident()).map(|name| name.value.to_lowercase());
    let ast::FunctionArguments::List(list) = &call.args else { return false };
    let length = list.args.get(1).and_then(|length| length.to_string().parse::<u64>().ok());
    let is_padding = matches!(name.as_deref(), Some("lpad" | "rpad"));
    is_padding && length.is_none_or(|length| length > MAX_PADDING)
}

fn param_values(parameters: &Value) -> Result<ParamValues, SqlError> {
    match parameters {
        Value::Null => Ok(HashMap::<String, ScalarValue>::new().into()),
        Value::Array(list) => Ok(list.iter().map(scalar).collect::<Result<Vec<_>, _>>()?.into()),
        Value::Object(named) => {
            let named = named.iter().map(|(name, value)| Ok((name.clone(), scalar(value)?)));
            Ok(named.collect::<Result<HashMap<_, _>, SqlError>>()?.into())
        }
        _ => plan_err!("`params` is a list for $1, $2 and so on, or an object for $name"),
    }
}

fn scalar(value: &Value) -> Result<ScalarValue, SqlError> {
    Ok(match value {
        Value::Null => ScalarValue::Null,
        Value::Bool(truth) => (*truth).into(),
        Value::Number(number) => number.as_i64().map_or(number.as_f64().into(), Into::into),
        Value::String(text) => text.as_str().into(),
        Value::Array(_) | Value::Object(_) => return plan_err!("a parameter is a text, a number, true, false or null"),
    })
}
