//! Whole queries, planned against tables that have only their columns.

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

/// The tables of one pipeline, which a query may name with or without their schema.
pub struct Planner(SessionContext);

pub struct Planned {
    pub columns: Vec<(String, DataType)>,
    /// Whether the same tables can give another result, as with `now()`.
    pub is_volatile: bool,
}

pub fn tables_in(sql: &str) -> Result<Vec<TableName>, PlanError> {
    let is_function = |it: &TableReference| it.schema().is_none() && SESSION.table_functions().contains_key(it.table());
    let name = |it: TableReference| TableName { schema: it.schema().map(str::to_owned), table: it.table().to_owned() };
    Ok(SESSION.resolve_table_references(&parse(sql)?)?.into_iter().filter(|it| !is_function(it)).map(name).collect())
}

/// Puts those of the named queries that `sql` reads before it, in a WITH. Each may read those before it.
pub fn with_views(sql: &str, views: &[(&str, &str)]) -> Result<String, PlanError> {
    let mut whole = sql.to_owned();
    for (name, view) in views.iter().rev() {
        if !tables_in(&whole)?.iter().any(|it| it.schema.is_none() && it.table == *name) {
            continue;
        }
        let (name, mut query) = (ast::Ident::with_quote('"', *name), parse_query(&whole)?);
        let Some(mut with) = parse_query(&format!("WITH {name} AS ({}) SELECT 1", parse_query(view)?))?.with else {
            return Err(PlanError::NotAQuery);
        };
        if let Some(own) = query.with.take() {
            with.recursive = own.recursive;
            with.cte_tables.extend(own.cte_tables);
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

    /// A second table of the same name is ignored.
    pub fn add(&self, table: &str, columns: &[Column]) {
        let _ = self.0.register_table(TableReference::bare(table), Arc::new(EmptyTable::new(arrow_schema(columns))));
    }

    pub fn plan(&self, sql: &str) -> Result<Planned, PlanError> {
        on_deep_stack(|| self.finish(&self.draft(sql)?))
    }

    /// For a query with `$name` parameters, as it is while they are all null. Also returns their names.
    pub fn plan_unbound(&self, sql: &str) -> Result<(Planned, Vec<String>), PlanError> {
        let plan = on_deep_stack(|| self.draft(sql))?;
        let mut names = Vec::from_iter(plan.get_parameter_names()?.iter().map(|name| name.replacen('$', "", 1)));
        names.sort();
        let nulls = HashMap::<_, _>::from_iter(names.iter().map(|name| (name.clone(), ScalarValue::Null)));
        Ok((on_deep_stack(|| self.finish(&plan.with_param_values(nulls)?))?, names))
    }

    fn draft(&self, sql: &str) -> Result<LogicalPlan, PlanError> {
        // It only looks tables up in memory, so it never waits.
        futures::executor::block_on(plan_query(&self.0.state(), parse(sql)?)).map_err(explained)
    }

    fn finish(&self, plan: &LogicalPlan) -> Result<Planned, PlanError> {
        let is_volatile = is_volatile(plan)?;
        // Types are final only after coercion, and a bad literal shows only when it is folded.
        let plan = self.0.state().optimize(plan)?;
        let columns = plan.schema().fields().iter().map(|field| (field.name().clone(), field.data_type().clone()));
        Ok(Planned { columns: columns.collect(), is_volatile })
    }
}

fn explained(error: DataFusionError) -> PlanError {
    let DataFusionError::SchemaError(cause, _) = error.find_root() else { return error.into() };
    let SchemaError::FieldNotFound { field, valid_fields } = &**cause else { return error.into() };
    PlanError::NotInQuery { name: field.flat_name(), known: valid_fields.iter().map(|it| it.name.clone()).collect() }
}

fn is_volatile(plan: &LogicalPlan) -> Result<bool, DataFusionError> {
    let changes = |it: &Expr| {
        Ok(matches!(it, Expr::ScalarFunction(it) if it.func.signature().volatility != Volatility::Immutable))
    };
    let stop_at = |is_found| if is_found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue };
    let end = plan.apply_with_subqueries(|node| node.apply_expressions(|expr| expr.exists(changes).map(stop_at)))?;
    Ok(end == TreeNodeRecursion::Stop)
}
