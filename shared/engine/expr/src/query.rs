//! Plans whole queries against empty tables: takes SQL, and gives the tables it reads and its result columns.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::catalog::empty::EmptyTable;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{ScalarValue, SchemaError, TableReference};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use tidemark_types::{Column, arrow_schema};

use crate::plan::SESSION;
use crate::syntax::{on_deep_stack, parse_query, rewrite};
use crate::{PlanError, plan_query, session};

/// A table as a query names it.
#[derive(Debug, PartialEq, Eq)]
pub struct TableName {
    pub schema: Option<String>,
    pub table: String,
}

/// Plans queries over one pipeline's tables, which a query may name with or without their schema.
pub struct Planner(SessionContext);

/// What planning tells about a query's result.
pub struct PlannedQuery {
    pub columns: Vec<(String, DataType)>,
    /// Whether the same tables can give another result, as with `now()`.
    pub is_volatile: bool,
}

/// Returns the tables that a query reads, without table functions.
pub fn tables_in(sql: &str) -> Result<Vec<TableName>, PlanError> {
    let is_function = |reference: &TableReference| {
        reference.schema().is_none() && SESSION.table_functions().contains_key(reference.table())
    };
    let to_name = |reference: TableReference| TableName {
        schema: reference.schema().map(str::to_owned),
        table: reference.table().to_owned(),
    };
    let references = SESSION.resolve_table_references(&parse(sql)?)?;
    Ok(references.into_iter().filter(|reference| !is_function(reference)).map(to_name).collect())
}

/// Prepends the views that `sql` reads to it, in a WITH. `views` are pairs of a name and a query,
/// and each view may read the earlier ones.
pub fn with_views(sql: &str, views: &[(&str, &str)]) -> Result<String, PlanError> {
    let mut whole = sql.to_owned();
    for (name, view) in views.iter().rev() {
        let is_this_view = |table: &TableName| table.schema.is_none() && table.table == *name;
        if !tables_in(&whole)?.iter().any(is_this_view) {
            continue;
        }
        let name = ast::Ident::with_quote('"', *name);
        let mut query = parse_query(&whole)?;
        let Some(mut with) = parse_query(&format!("WITH {name} AS ({}) SELECT 1", parse_query(view)?))?.with else {
            return Err(PlanError::NotAQuery);
        };
        if let Some(existing) = query.with.take() {
            with.recursive = existing.recursive;
            with.cte_tables.extend(existing.cte_tables);
        }
        query.with = Some(with);
        whole = query.to_string();
    }
    Ok(whole)
}

fn parse(sql: &str) -> Result<Statement, PlanError> {
    let mut query = parse_query(sql)?;
    rewrite(&mut query)?;
    Ok(Statement::Statement(ast::Statement::Query(query).into()))
}

impl Planner {
    pub fn new(schema: &str) -> Self {
        Self(session(SessionConfig::new().with_default_catalog_and_schema("lake", schema), Arc::default()))
    }

    /// Registers a table. A second table of the same name is ignored.
    pub fn add(&self, table: &str, columns: &[Column]) {
        let _ = self.0.register_table(TableReference::bare(table), Arc::new(EmptyTable::new(arrow_schema(columns))));
    }

    pub fn plan(&self, sql: &str) -> Result<PlannedQuery, PlanError> {
        on_deep_stack(|| self.describe_result(&self.logical_plan(sql)?))
    }

    /// Plans a query with all its `$name` parameters set to null. Also returns the parameters' names.
    pub fn plan_unbound(&self, sql: &str) -> Result<(PlannedQuery, Vec<String>), PlanError> {
        let plan = on_deep_stack(|| self.logical_plan(sql))?;
        let mut names = Vec::from_iter(plan.get_parameter_names()?.iter().map(|name| name.replacen('$', "", 1)));
        names.sort();
        let nulls = HashMap::<_, _>::from_iter(names.iter().map(|name| (name.clone(), ScalarValue::Null)));
        let planned = on_deep_stack(|| self.describe_result(&plan.with_param_values(nulls)?))?;
        Ok((planned, names))
    }

    fn logical_plan(&self, sql: &str) -> Result<LogicalPlan, PlanError> {
        // Planning only looks tables up in memory, so it never waits.
        futures::executor::block_on(plan_query(&self.0.state(), parse(sql)?)).map_err(to_plan_error)
    }

    fn describe_result(&self, plan: &LogicalPlan) -> Result<PlannedQuery, PlanError> {
        let is_volatile = is_volatile(plan)?;
        // Types are final only after coercion, and a bad literal shows only when it is folded.
        let plan = self.0.state().optimize(plan)?;
        let columns = plan.schema().fields().iter().map(|field| (field.name().clone(), field.data_type().clone()));
        Ok(PlannedQuery { columns: columns.collect(), is_volatile })
    }
}

fn to_plan_error(error: DataFusionError) -> PlanError {
    let DataFusionError::SchemaError(cause, _) = error.find_root() else { return error.into() };
    let SchemaError::FieldNotFound { field, valid_fields } = &**cause else { return error.into() };
    let known = valid_fields.iter().map(|column| column.name.clone()).collect();
    PlanError::NotInQuery { name: field.flat_name(), known }
}

fn is_volatile(plan: &LogicalPlan) -> Result<bool, DataFusionError> {
    let is_volatile_call = |expr: &Expr| {
        Ok(matches!(expr, Expr::ScalarFunction(call) if call.func.signature().volatility != Volatility::Immutable))
    };
    let stop_at = |is_found| if is_found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue };
    let end =
        plan.apply_with_subqueries(|node| node.apply_expressions(|expr| expr.exists(is_volatile_call).map(stop_at)))?;
    Ok(end == TreeNodeRecursion::Stop)
}
