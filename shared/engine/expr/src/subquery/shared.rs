//! Rows that a rewritten plan reads in several places. With ties under a LIMIT, or with `random()`, each reading could
//! give other rows. Such rows are computed once, and kept in memory.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::{MemTable, TableType, provider_as_source};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::TryStreamExt;
use tidemark_types::conform;
use tokio::sync::OnceCell;

use super::domain::outer_references;
use super::{columns_of, fresh_name, project};
use crate::semantics::PostgresSemantics;

/// A table that runs `plan` on its first scan, and gives the same rows to every scan.
#[derive(Debug)]
struct MaterializedRows {
    plan: LogicalPlan,
    schema: SchemaRef,
    rows: OnceCell<(MemTable, MemoryReservation)>,
}

/// A plan with the same columns, that gives the same rows wherever it is read.
pub(super) fn repeatable(plan: LogicalPlan) -> Result<LogicalPlan> {
    // A plan that refers to a query further out cannot be computed by itself.
    if !plan.exists(|node| Ok(may_vary(node)))? || !outer_references(&plan)?.is_empty() {
        return Ok(plan);
    }
    let originals = Arc::clone(plan.schema());
    let renamed = columns_of(&originals).into_iter().map(|column| column.alias(fresh_name("column"))).collect();
    let plan = project(plan, renamed)?;
    // Bound only to learn the columns' final types. The table keeps the unbound plan, which is analysed when it runs.
    let bound = PostgresSemantics.analyze(plan.clone(), &ConfigOptions::default())?;
    let fields = bound.schema().fields().iter().map(|field| Field::new(field.name(), field.data_type().clone(), true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let table = MaterializedRows { plan, schema, rows: OnceCell::new() };
    let scan = LogicalPlanBuilder::scan(fresh_name("shared"), provider_as_source(Arc::new(table)), None)?.build()?;
    let columns = columns_of(scan.schema()).into_iter().zip(originals.iter());
    project(
        scan,
        columns.map(|(column, (table, field))| column.alias_qualified(table.cloned(), field.name())).collect(),
    )
}

/// Whether the node can give different rows on a second reading of the same input.
fn may_vary(node: &LogicalPlan) -> bool {
    let depends_on_order = |call: &Expr| match call {
        Expr::AggregateFunction(call) => {
            let is_exact = |value: &Expr| {
                value
                    .get_type(node.inputs()[0].schema())
                    .is_ok_and(|data_type| data_type.is_integer() || data_type.is_decimal())
            };
            match call.func.name() {
                "count" | "min" | "max" | "bool_and" | "bool_or" => false,
                "sum" => !call.params.args.iter().all(is_exact),
                _ => true,
            }
        }
        // A window function can order tied rows differently each time. Ranks give them the same number. And
        // `ORDER BY _offset`, by which a table with a primary key picks the newest row of each key, has no ties.
        Expr::WindowFunction(call) => {
            let is_offset = |key: &Expr| key.try_as_col().is_some_and(|column| column.name == "_offset");
            let is_by_offset = matches!(call.params.order_by.as_slice(), [key] if is_offset(&key.expr));
            !is_by_offset && !["rank", "dense_rank"].contains(&call.fun.name())
        }
        other => other.is_volatile_node(),
    };
    matches!(node, LogicalPlan::Limit(_) | LogicalPlan::Distinct(Distinct::On(_)))
        || node.expressions().iter().any(|expr| expr.exists(|part| Ok(depends_on_order(part))).unwrap_or(true))
}

impl MaterializedRows {
    async fn compute(&self, session: &dyn Session) -> Result<(MemTable, MemoryReservation)> {
        let memory = MemoryConsumer::new("rows for a subquery").register(&session.runtime_env().memory_pool);
        let mut stream = execute_stream(session.create_physical_plan(&self.plan).await?, session.task_ctx())?;
        let mut batches = Vec::new();
        while let Some(rows) = stream.try_next().await? {
            memory.try_grow(rows.get_array_memory_size())?;
            batches.push(conform(&rows, &self.schema)?);
        }
        Ok((MemTable::try_new(Arc::clone(&self.schema), vec![batches])?, memory))
    }
}

#[async_trait]
impl TableProvider for MaterializedRows {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (rows, _) = self.rows.get_or_try_init(|| self.compute(session)).await?;
        rows.scan(session, projection, filters, limit).await
    }
}
