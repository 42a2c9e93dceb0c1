//! SQL expressions over Arrow batches. DataFusion plans and evaluates them; this crate makes them safe in a stream:
//! they are deterministic, they never wrap around, and a row that fails takes no other row with it.

mod aggregate;
mod expression;
mod plan;

pub use aggregate::{Aggregate, Function};
pub use expression::{Evaluated, Expression, Failure};
pub use plan::PlanError;
