//! Builds the DataFusion session in which all users' SQL is planned and run.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::context::SQLOptions;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::functions_aggregate::bool_and_or::bool_and_udaf;
use datafusion::functions_aggregate::variance::var_samp_udaf;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::analyzer::resolve_grouping_function::ResolveGroupingFunction;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{Optimizer, OptimizerRule};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;

use crate::functions::functions;
use crate::semantics::{self, FilterPushdown, NullSafeJoinKeys, PostgresSemantics};
use crate::subquery::SubqueriesAsJoins;
use crate::syntax::only_queries;

/// Returns a session with Tidemark's functions and Postgres semantics.
pub fn session(mut config: SessionConfig, runtime: Arc<RuntimeEnv>) -> SessionContext {
    config.options_mut().execution.time_zone = Some("UTC".to_owned());
    config.options_mut().sql_parser.collect_spans = true;
    // DataFusion's two planners disagree on whether `x IS TRUE` can be null, and this check would refuse to group by it.
    config.options_mut().execution.skip_physical_aggregate_schema_check = true;
    // DataFusion matches a dynamic filter with its column by name. In a join, one for `a.x` can end up on `b.x`.
    let optimizer = &mut config.options_mut().optimizer;
    optimizer.enable_dynamic_filter_pushdown = false;
    optimizer.enable_join_dynamic_filter_pushdown = false;
    optimizer.enable_topk_dynamic_filter_pushdown = false;
    optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    let mut state = SessionStateBuilder::new()
        .with_config(config)
        .with_runtime_env(runtime)
        .with_default_features()
        .with_type_planner(Arc::new(semantics::PostgresPlanner))
        .with_analyzer_rules(vec![
            Arc::new(ResolveGroupingFunction::new()),
            Arc::new(SubqueriesAsJoins),
            Arc::new(PostgresSemantics),
            Arc::new(TypeCoercion::new()),
        ])
        .with_optimizer_rules(optimizer_rules());
    state.expr_planners().get_or_insert_default().insert(0, Arc::new(semantics::PostgresPlanner));
    let session = SessionContext::new_with_state(state.build());
    for function in functions().chain(semantics::functions()) {
        session.register_udf(function);
    }
    session.register_udaf(Arc::unwrap_or_clone(var_samp_udaf()).with_aliases(["variance"]));
    session.register_udaf(Arc::unwrap_or_clone(bool_and_udaf()).with_aliases(["every"]));
    session
}

fn optimizer_rules() -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    let mut rules = Optimizer::new().rules;
    let pushdown = Arc::new(FilterPushdown::default());
    for rule in rules.iter_mut().filter(|rule| rule.name() == pushdown.name()) {
        *rule = pushdown.clone();
    }
    let equijoin_rule_index = rules.iter().position(|rule| rule.name() == ExtractEquijoinPredicate::new().name());
    rules.insert(equijoin_rule_index.unwrap_or(0), Arc::new(NullSafeJoinKeys));
    rules
}

/// Plans a statement, and refuses it unless it is read-only.
pub async fn plan_query(state: &SessionState, statement: Statement) -> Result<LogicalPlan> {
    let plan = state.statement_to_plan(statement).await?;
    let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    read_only.verify_plan(&plan).map_err(|_| only_queries())?;
    Ok(plan)
}
