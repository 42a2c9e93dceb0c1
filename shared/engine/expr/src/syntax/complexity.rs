//! Refuses SQL that is too long or too deeply nested. The parser builds `a + b + c …` in a loop,
//! but every later step recurses over the tree.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{self, SetExpr, TableFactor, Visit, Visitor};

use crate::PlanError;

/// Each operator of a chain, and each `UNION` or `JOIN`, is a level.
const MAX_DEPTH: usize = 500;
const MAX_BYTES: usize = 1 << 20;
/// Even dropping a tree recurses, and two bytes of text can make a level.
const STACK_PER_BYTE: usize = 256;
/// An unoptimised build takes several KiB to clone or type one level.
const STACK_PER_LEVEL: usize = 32 << 10;

/// Runs `work` with enough stack for any tree within the limits, which can be more than a thread's default.
pub(crate) fn on_deep_stack<T>(work: impl FnOnce() -> T) -> T {
    let needed = STACK_PER_LEVEL * MAX_DEPTH;
    stacker::maybe_grow(needed, 2 * needed, work)
}

pub(crate) fn deep_clone(expr: &ast::Expr) -> ast::Expr {
    on_deep_stack(|| expr.clone())
}

/// Runs a parser with all the stack that it may need, and refuses a tree that is over the limits.
pub(super) fn parse_within_limits<T: Visit>(
    text: &str,
    parse: impl FnOnce(&str) -> Result<T, PlanError>,
) -> Result<T, PlanError> {
    if text.len() > MAX_BYTES {
        return Err(PlanError::TooComplex(format!("is longer than {MAX_BYTES} bytes")));
    }
    let needed = STACK_PER_BYTE * text.len();
    stacker::maybe_grow(needed, needed + (8 << 20), || {
        let tree = parse(text)?;
        check_depth(&tree)?;
        Ok(tree)
    })
}

pub(super) fn check_depth(tree: &impl Visit) -> Result<(), PlanError> {
    match tree.visit(&mut DepthChecker::default()) {
        ControlFlow::Continue(()) => Ok(()),
        ControlFlow::Break(()) => Err(PlanError::TooComplex(format!("has over {MAX_DEPTH} levels of nesting"))),
    }
}

/// The depth of each node on the path from the root to the node being visited.
#[derive(Default)]
struct DepthChecker(Vec<usize>);

impl DepthChecker {
    fn descend(&mut self, levels: usize) -> ControlFlow<()> {
        let depth = self.0.last().unwrap_or(&0) + levels;
        self.0.push(depth);
        if depth > MAX_DEPTH { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn ascend(&mut self) -> ControlFlow<()> {
        self.0.pop();
        ControlFlow::Continue(())
    }
}

impl Visitor for DepthChecker {
    type Break = ();

    fn pre_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<()> {
        self.descend(1)
    }

    fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<()> {
        self.ascend()
    }

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        self.descend(levels_in(&query.body))
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.ascend()
    }

    /// Joins in parentheses count as one table of their query, so their levels are added here.
    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        match table {
            TableFactor::NestedJoin { table_with_joins, .. } => self.descend(table_with_joins.joins.len()),
            _ => self.descend(0),
        }
    }

    fn post_visit_table_factor(&mut self, _: &TableFactor) -> ControlFlow<()> {
        self.ascend()
    }
}

/// Returns the depth that a query's set operations and joins add.
fn levels_in(body: &SetExpr) -> usize {
    let mut deepest = 0;
    let mut pending = vec![(body, 0)];
    while let Some((body, depth)) = pending.pop() {
        match body {
            SetExpr::SetOperation { left, right, .. } => pending.extend([(&**left, depth + 1), (&**right, depth + 1)]),
            SetExpr::Select(select) => {
                let tables: usize = select.from.iter().map(|table| 1 + table.joins.len()).sum();
                deepest = deepest.max(depth + tables);
            }
            _ => deepest = deepest.max(depth),
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use tidemark_types::{Column, ColumnView, RowsBuilder, Type, Value};

    use super::*;
    use crate::{Expression, Planner, split_alias, tables_in};

    fn chain(term: &str, operator: &str, terms: usize) -> String {
        vec![term; terms].join(operator)
    }

    #[test]
    fn a_chain_is_computed_up_to_the_limit_and_refused_beyond_it() {
        let columns = [Column::optional("n", Type::Int)];
        let mut rows = RowsBuilder::new(&columns);
        rows.push([Value::Int(2)]).unwrap();
        let rows = rows.finish().unwrap();
        let longest = Expression::plan(&chain("n", "+", MAX_DEPTH), &columns).unwrap();
        let values = longest.evaluate(&rows).unwrap().values;
        assert_eq!(ColumnView::new(&values).unwrap().get(0), Value::Int(2 * MAX_DEPTH as i64));

        let casts = Expression::plan(&format!("n{}", "::double::bigint".repeat(50)), &columns).unwrap();
        assert_eq!(ColumnView::new(&casts.evaluate(&rows).unwrap().values).unwrap().get(0), Value::Int(2));

        for terms in [MAX_DEPTH + 1, 10_000, MAX_BYTES / 2, MAX_BYTES] {
            let text = chain("n", "+", terms);
            assert!(matches!(Expression::plan(&text, &columns), Err(PlanError::TooComplex(_))));
            assert!(matches!(split_alias(&text), Err(PlanError::TooComplex(_))));
        }
    }

    #[test]
    fn a_query_counts_its_unions_and_joins_and_not_its_lists() {
        let unions = chain("SELECT 1", " UNION ALL ", 10_000);
        let joins = chain("t", " JOIN ", 10_000);
        for sql in [unions, format!("SELECT 1 FROM {joins}"), format!("SELECT 1 FROM ({joins})")] {
            assert!(matches!(tables_in(&sql), Err(PlanError::TooComplex(_))));
        }
        Planner::new("p").plan(&format!("SELECT 1 IN ({})", chain("2", ",", 5000))).unwrap();
    }
}
