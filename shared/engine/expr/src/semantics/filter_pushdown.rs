//! DataFusion's filter pushdown, kept from moving a filter below a *total*: an aggregate without `GROUP BY`, or with
//! grouping sets such as `ROLLUP`.
//!
//! A total gives a row even for no input. DataFusion would push a condition that names no column, like
//! `HAVING (SELECT max(n) FROM t) > 2`, below it. A false condition would then only empty the input, and the total's
//! row would wrongly stay.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

/// Takes the place of the rule that it wraps, and has its name.
#[derive(Debug, Default)]
pub(crate) struct FilterPushdown(PushDownFilter);

impl OptimizerRule for FilterPushdown {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if is_total_under_filters(&plan) { Ok(Transformed::no(plan)) } else { self.0.rewrite(plan, config) }
    }
}

/// The wrapped rule merges a stack of filters and pushes them in one step, so all of the stack counts.
fn is_total_under_filters(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Filter(filter) => is_total_under_filters(&filter.input),
        LogicalPlan::Aggregate(aggregate) => matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_), ..]),
        _ => false,
    }
}
