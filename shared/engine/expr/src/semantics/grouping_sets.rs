//! The keys of `ROLLUP`, `CUBE` and `GROUPING SETS`.
//!
//! DataFusion assumes that a key which is constant, sorted or equal to another key in the input is so in the result
//! too, and drops sorts on that ground. But a key is null in the sets that leave it out. So each key is wrapped in a
//! call of which the optimiser can know nothing.

use datafusion::common::{DFSchema, Result};
use datafusion::functions::expr_fn::random;
use datafusion::logical_expr::{Expr, ExprSchemable};

use super::Kernel;

/// Wraps `key` in a call that returns it unchanged. `name`, the key's column name, goes into the function's name, so
/// that the optimiser does not merge two keys with equal values.
pub(super) fn opaque_key(key: Expr, name: &str, schema: &DFSchema) -> Result<Expr> {
    let identity =
        Kernel::new(format!("grouping_key {name}"), key.get_type(schema)?, |arguments| Ok(arguments[0].clone()));
    // `random()` is ignored. Without it, the call would count as constant whenever the key is.
    Ok(identity.call(vec![key, random()]))
}
