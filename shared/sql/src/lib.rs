//! SQL expressions over Arrow batches. DataFusion plans and evaluates them; this crate makes them safe in a stream:
//! they are deterministic, they never wrap around, and a row that fails takes no other row with it.

mod aggregate;
mod complexity;
mod expression;
mod formula;
mod functions;
mod overflow;
mod plan;
mod query;

pub use aggregate::{Aggregate, Function, Of};
pub use expression::{Evaluated, Expression, Failure};
pub use formula::Formula;
pub use plan::{PlanError, describe, split_alias};
pub use query::{Planned, Planner, TableName, equip, tables_in, with_views};
